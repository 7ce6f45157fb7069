"""TDMS files as a logger leaves them that appends each row as it comes."""

import struct

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from softsense import read_log

ROWS = 50


@pytest.mark.parametrize("cut", [0, 2])
def test_rows_that_were_appended_one_by_one_reach_their_own_channels(tmp_path, cut):
    path = tmp_path / "log.tdms"
    types = {"time": "<f8", "level": "<f4", "count": "<i2"}
    table = np.array([(k, k / 4 + 100, -k) for k in range(ROWS)], list(types.items()))
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("run", name, table[name][:1].copy()) for name in types])
    content = bytearray(path.read_bytes() + table[1:].tobytes())
    lead_in = 28  # bytes, of which the last 16 begin with the length of all that follows
    struct.pack_into("<Q", content, 12, len(content) - lead_in)
    path.write_bytes(content[: len(content) - cut])

    found = {column.name: column.values for column in read_log(path).columns}
    np.testing.assert_array_equal(found["level"], table["level"])
    np.testing.assert_array_equal(found["count"][:-1], table["count"][:-1])
    assert np.isnan(found["count"][-1]) if cut else found["count"][-1] == 1 - ROWS
