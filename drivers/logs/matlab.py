"""MATLAB's MAT files up to version 7: vectors, matrices, structs and Simulink's structures.

A file has variables, not a table. Those of one length, in one struct, are taken as one.
"""

import struct
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from drivers.logs.alignment import aligned
from drivers.logs.arrays import array_column, check_size
from drivers.logs.headings import names_time
from drivers.logs.log import MAX_BYTES, MAX_COLUMNS, Column, LogOptions, Table, choose_sheet
from drivers.logs.sections import CLOCK_WEIGHT
from plant_configs.schema.errors import InputError

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of an element that holds another, packed by zlib
_DEEPEST = 8  # structs within structs
_HOW_TO_SAVE = "in MATLAB, save plain vectors with save('log.mat', 't', 'T1', '-v7')"


@dataclass(frozen=True)
class _Vector:
    struct: str
    """The dotted path to it; empty for a variable of the file."""
    name: str
    data: NDArray[Any]
    in_matrix: bool = False
    simulation_time: NDArray[Any] | None = None


def read_mat(file: BinaryIO, source: str, options: LogOptions) -> Table:
    variables = _load(file, source)
    unread: list[str] = []
    groups: defaultdict[tuple[str, int], list[_Vector]] = defaultdict(list)
    for vector in _vectors(variables, "", unread):
        is_simulated = vector.simulation_time is not None
        place = ("Simulink", 0) if is_simulated else (vector.struct, len(vector.data))
        groups[place].append(vector)
    if not groups:
        objects = "tables, timeseries and other objects cannot be read; " if unread else ""
        raise InputError(f"{source}: holds no vector of numbers; {objects}{_HOW_TO_SAVE}")
    largest_first = sorted(_with_inner_structs(groups), key=_size, reverse=True)
    sheets: dict[str, list[_Vector]] = {}
    for vectors in largest_first:
        first = vectors[0]
        is_free = first.struct and first.struct not in sheets
        sheets[first.struct if is_free else _path(first.struct, first.name)] = vectors
    name, vectors, notes = choose_sheet(sheets, source, options.sheet)
    if unread:
        notes.append(f"passed over, as no plain vectors: {', '.join(unread[:10])}")
    check_size(source, max(len(vector.data) for vector in vectors), len(vectors))
    columns = _columns(vectors, source)
    lines = np.arange(1, len(columns[0].text or columns[0].values) + 1)
    has_names = not all(vector.in_matrix for vector in vectors)
    return Table(
        source, columns, lines, {"format": "mat", "sheet": name, "header": has_names}, notes
    )


def _load(file: BinaryIO, source: str) -> dict[str, Any]:
    from scipy.io import matlab

    stream: Any = file  # SciPy's stubs know only paths
    try:
        version, _ = matlab.matfile_version(stream)
        if version == 2:
            raise InputError(f"{source}: a MAT file of version 7.3 cannot be read; {_HOW_TO_SAVE}")
        if version == 1 and sum(_unpacked_sizes(file)) > MAX_BYTES:
            raise InputError(f"{source}: unpacks to more than the limit of {MAX_BYTES >> 30} GB")
        with warnings.catch_warnings(action="ignore"):
            variables = matlab.loadmat(stream, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{source}: not a readable MAT file ({error}); {_HOW_TO_SAVE}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _unpacked_sizes(file: BinaryIO) -> Iterator[int]:
    """Of each variable, as the tag before it states."""
    file.seek(0)
    tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
    while len(start := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(start)
        end = file.tell() + size
        if kind == _COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
        yield size
        file.seek(end)


def _vectors(fields: dict[str, Any], path: str, unread: list[str]) -> Iterator[_Vector]:
    """Scalars and single texts are settings, and left out. Adds to `unread` what else is."""
    if path.count(".") >= _DEEPEST:
        unread.append(path)
        return
    for name, value in fields.items():
        own_path = _path(path, name)
        if isinstance(value, dict) and {"time", "signals"} <= value.keys():
            yield from _simulink_signals(value, path, name, unread)
        elif isinstance(value, dict):
            yield from _vectors(value, own_path, unread)
        elif isinstance(value, list) and _are_samples(value):
            gathered = {key: np.array([one[key] for one in value]) for key in value[0]}
            yield from _vectors(gathered, own_path, unread)
        elif isinstance(value, list):
            numbered = {f"{name}_{k}": one for k, one in enumerate(value[:MAX_COLUMNS], 1)}
            yield from _vectors(numbered, path, unread)
        elif isinstance(value, np.ndarray) and value.size:
            is_plain = type(value) is np.ndarray and value.dtype.kind in "fiubUO"
            if is_plain and value.ndim <= 2:
                yield from _split(path, name, value)
            else:
                unread.append(own_path)


def _are_samples(entries: list[Any]) -> bool:
    """Whether an array of structs has one reading of each field in each."""
    return bool(entries) and all(
        isinstance(one, dict)
        and one.keys() == entries[0].keys()
        and all(map(np.isscalar, one.values()))
        for one in entries
    )


def _split(path: str, name: str, data: NDArray[Any], rows: int = 0) -> list[_Vector]:
    """A matrix has a signal in each column; or in each row if it is wide, as `To File` writes."""
    if data.ndim < 2:
        return [_Vector(path, name, data)] if data.size > 1 else []
    is_upright = len(data) == (rows or max(data.shape))
    signals = (data.T if is_upright else data)[: MAX_COLUMNS + 1]
    return [_Vector(path, f"{name}_{k}", one, in_matrix=True) for k, one in enumerate(signals, 1)]


def _simulink_signals(
    scope: dict[str, Any], path: str, name: str, unread: list[str]
) -> Iterator[_Vector]:
    time = np.ravel(scope["time"])
    has_time = len(time) > 1 and time.dtype.kind in "fiu"
    signals = scope["signals"] if isinstance(scope["signals"], list) else [scope["signals"]]
    for number, signal in enumerate(signals, 1):
        label = f"{name}_{number}" if len(signals) > 1 else name
        values = signal.get("values") if isinstance(signal, dict) else None
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub" or values.ndim > 2:
            unread.append(label)
            continue
        if isinstance(signal.get("label"), str):
            label = signal["label"].strip("<> ") or label  # an inherited label is in brackets
        for vector in _split(path, label, values, len(time)):
            if not has_time:
                yield _Vector(path, vector.name, vector.data)
            elif len(vector.data) == len(time):
                yield _Vector(_path(path, name), vector.name, vector.data, simulation_time=time)
            else:
                unread.append(vector.name)


def _with_inner_structs(groups: dict[tuple[str, int], list[_Vector]]) -> Iterator[list[_Vector]]:
    """Structs of one length are one table, unless they share a field, as two runs would."""
    by_length: defaultdict[int, list[list[_Vector]]] = defaultdict(list)
    for (_, length), vectors in groups.items():
        by_length[length].append(vectors)
    for alike in by_length.values():
        together = [vector for vectors in alike for vector in vectors]
        names = [vector.name.lower() for vector in together]
        clocks = sum(name in ("t", "time") for name in names)
        if len(set(names)) == len(names) and clocks <= 1:
            yield together
        else:
            yield from alike


def _size(vectors: list[_Vector]) -> int:
    """Their numbers, for more if there is a clock among them, as in a text file."""
    has_clock = any(names_time(v.name) or v.simulation_time is not None for v in vectors)
    return sum(len(vector.data) for vector in vectors) * (CLOCK_WEIGHT if has_clock else 1)


def _columns(vectors: list[_Vector], source: str) -> list[Column]:
    uses = Counter(vector.name for vector in vectors)
    columns = [
        array_column(v.name if uses[v.name] == 1 else _path(v.struct, v.name), v.data)
        for v in vectors
    ]
    parts = [
        (vector.simulation_time.astype(float), [column])
        for vector, column in zip(vectors, columns, strict=True)
        if vector.simulation_time is not None
    ]
    if not parts:
        return columns
    time, columns, _ = aligned(parts, source)  # all blocks of a model share its clock
    return [Column("time", "time", "s", time), *columns]


def _path(struct: str, name: str) -> str:
    return f"{struct}.{name}" if struct else name
