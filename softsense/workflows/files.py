"""Writing results: whole or not at all, and never over the files that they came from."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from drivers.logs.csv_writer import Cells, csv_chunks
from drivers.registry import DRIVERS
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import read_plant_text
from plant_configs.schema.tables import Plant

StrPath = str | os.PathLike[str]


def check_target(target: StrPath | None, *sources: StrPath) -> None:
    """Before the work, so that a slip of the hand costs no time and no data."""
    if target is None:
        return
    path = Path(target)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written; give a file in a folder that exists")
    for source in sources:
        if path.exists() and os.path.exists(source) and path.samefile(source):
            raise InputError(f"{path}: is also being read; write to another file")


def check_picture(target: StrPath | None) -> None:
    check_target(target)
    if target is not None and Path(target).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{target}: give a name that ends in .png, .svg or .pdf")


def is_special(target: StrPath) -> bool:
    """A device or a pipe, such as /dev/stdout."""
    return Path(target).exists() and not Path(target).is_file()


def write_text(target: StrPath, chunks: Iterable[str]) -> None:
    write_bytes(target, map(str.encode, chunks))


def write_bytes(target: StrPath, chunks: Iterable[bytes]) -> None:
    path, special = Path(target), is_special(target)
    path = path if special else path.resolve()
    draft = path if special else path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.writelines(chunks)
        if not special:
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    finally:
        if not special and draft.exists():
            draft.unlink()


def write_csv(target: StrPath, columns: Mapping[str, Cells]) -> None:
    write_bytes(target, csv_chunks(columns))


def save_plant(plant: Plant, target: StrPath, like: StrPath | None = None) -> None:
    """Write a plant file. With `like`, the file or shipped name it came from, comments are kept."""
    from plant_configs.schema.writer import plant_text

    write_text(target, [plant_text(plant, read_plant_text(like) if like else "", drivers=DRIVERS)])
