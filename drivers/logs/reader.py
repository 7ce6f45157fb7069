"""Any log file to a Log. The format is told by the first bytes, not by the name."""

import io
import os
from functools import partial
from typing import BinaryIO

from drivers.logs.delimited import read_delimited
from drivers.logs.excel import read_workbook
from drivers.logs.log import MAX_BYTES, Log, LogOptions
from drivers.logs.matlab import read_mat
from drivers.logs.series import Scratch
from drivers.logs.tdms import read_tdms
from drivers.logs.time_axis import add_time
from plant_configs.schema.errors import InputError

_FORMATS = {b"PK\x03\x04": read_workbook, b"TDSm": read_tdms, b"\0\0\0\0": read_mat}
_MAX_PIPED = 2**28  # bytes; a pipe cannot be read twice, so it is held in memory


def read_log(
    path: str | os.PathLike[str], options: LogOptions, scratch: Scratch | None = None
) -> Log:
    """Raises InputError, naming line, cause and the flag that settles it.

    With `scratch`, the columns of a text file are kept there, and last as long as it does.
    """
    source = os.fspath(path)
    try:
        with open(path, "rb") as opened:
            file: BinaryIO = (
                opened if opened.seekable() else io.BytesIO(opened.read(_MAX_PIPED + 1))
            )
            limit = MAX_BYTES if file is opened else _MAX_PIPED
            if file.seek(0, os.SEEK_END) > limit:
                raise InputError(f"{source}: larger than the limit of {limit >> 20} MB; split it")
            file.seek(0)
            start = file.read(128)
            read = _FORMATS.get(start[:4], partial(read_delimited, scratch=scratch))
            if start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):
                read = read_mat
            file.seek(0)
            return add_time(read(file, source, options), options)
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
