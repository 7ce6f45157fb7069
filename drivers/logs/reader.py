"""Any log file to a Log. The format is told by the first bytes, not by the name."""

import io
import os
import re
from functools import partial
from typing import BinaryIO

import numpy as np

from drivers.logs.delimited import read_delimited
from drivers.logs.excel import read_workbook
from drivers.logs.fault_codes import drop_fault_codes
from drivers.logs.log import MAX_BYTES, Log, LogOptions, Table
from drivers.logs.matlab import read_mat
from drivers.logs.parquet import read_parquet
from drivers.logs.series import Scratch
from drivers.logs.tdms import read_tdms
from drivers.logs.time_axis import add_time
from drivers.logs.unit_columns import apply_last_letters, apply_unit_columns
from plant_configs.schema.errors import InputError

_FORMATS = {
    rb"PK\x03\x04": read_workbook,
    rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04-\x10]\x00.\x00\x10\x00": read_workbook,  # .xls
    rb"TDSm": read_tdms,
    rb"PAR1\x15": read_parquet,
    rb".{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)": read_mat,
    rb"\x00\x00\x00\x00.{8}[\x00\x01]\x00\x00\x00[\x02-\x40]\x00": read_mat,  # version 4
}
_SIGNATURE_BYTES = 128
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
            start = file.read(_SIGNATURE_BYTES)
            known = (read for form, read in _FORMATS.items() if re.match(form, start, re.DOTALL))
            read = next(known, partial(read_delimited, scratch=scratch))
            file.seek(0)
            with np.errstate(invalid="ignore", over="ignore"):  # a cell may say `inf`
                table = read(file, source, options)
            return understood(table, options)
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None


def understood(table: Table, options: LogOptions) -> Log:
    """The stages after a format has given its columns."""
    with np.errstate(invalid="ignore", over="ignore"):
        log = add_time(table, options)
    apply_unit_columns(log)
    apply_last_letters(log)
    if not options.keep_fault_codes:
        drop_fault_codes(log)
    return log
