"""Times for each segment and channel, in LVM and TDMS."""

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from softsense import InputError, read_log

START = "LabVIEW Measurement,\nSeparator,Comma\n***End_of_Header***"


def segment(rows, samples="2,2", time="12:00:00,12:00:00", x0="0,0", step="1,1", names="T,V"):
    return (
        f"\n\nSamples,{samples}\nDate,2024/03/02,2024/03/02,2024/03/02\nTime,{time}\nX0,{x0}\n"
        f"Delta_X,{step}\n***End_of_Header***\nX_Value,{names} / {rows}"
    )


FIRST, SECOND = ",1,5 / ,2,6", ",3,7 / ,4,8"
BOTH = {"T": [1, 2, 3, 4], "V": [5, 6, 7, 8]}
FILES = {
    "segments by their stamps": (
        segment(FIRST) + segment(SECOND, time="12:00:07.5,12:00:07.5"),
        {"@": [0, 1, 7.5, 8.5], **BOTH},
    ),
    "segments with the same header": (
        segment(FIRST) + segment(SECOND),
        {"@": [0, 1, 2, 3], **BOTH},
    ),
    "X starts anew in each segment": (
        segment("0,1,5 / 1,2,6") + segment("0,3,7 / 1,4,8", time="12:01:00,12:01:00"),
        {"@": [0, 1, 60, 61], **BOTH},
    ),
    "a channel starts later": (
        segment(FIRST, x0="0,1"),
        {"@": [0, 1, 2], "T": [1, 2, None], "V": [None, 5, 6]},
    ),
    "the skew of one scan": (
        segment(FIRST, time="12:00:00,12:00:00.002"),
        {"@": [0, 1], "T": [1, 2], "V": [5, 6]},
    ),
    "two rates in many chunks": (
        segment(",1,5 / ,2, / ,3,6 / ,4,", samples="2,1", step="1,2"),
        {"@": [0, 1, 2, 3], "T": [1, 2, 3, 4], "V": [5, None, 6, None]},
    ),
    "two rates and one X": (
        segment("0,1,5 / 1,2,6 / 2,3,", samples="3,2", step="1,2"),
        {"@": [0, 1, 2], "T": [1, 2, 3], "V": [5, None, 6]},
    ),
    "steps in milliseconds": (
        "\nX_Unit_Label,ms,ms"
        + segment(FIRST, step="500,500")
        + segment(SECOND, step="500,500", time="12:00:02,12:00:02"),
        {"@": [0, 0.5, 2, 2.5], **BOTH},
    ),
    "an X in minutes": (
        "\nX_Unit_Label,min,min" + segment("0,1,5 / 1,2,6"),
        {"@": [0, 60], "T": [1, 2], "V": [5, 6]},
    ),
    "an X for each channel": (
        segment("0,1,0,5 / 1,2,2,6", step="1,,2", names="T,X_Value,V"),
        {"@": [0, 1, 2], "T": [1, 2, None], "V": [5, None, 6]},
    ),
}


@pytest.mark.parametrize(("segments", "expected"), FILES.values(), ids=FILES)
def test_each_reading_of_an_lvm_file_is_at_its_own_time(read_text, table_of, segments, expected):
    assert table_of(read_text(START + segments)) == expected


def test_tdms_channels_at_two_rates_keep_them(tmp_path, table_of):
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        fast = ChannelObject("run", "T", np.arange(4.0), {"wf_increment": 0.1})
        slow = ChannelObject("run", "V", np.array([5.0, 6]), {"wf_increment": 0.3})
        writer.write_segment([fast, slow])
    assert table_of(read_log(tmp_path / "log.tdms")) == {
        "@": [0, 0.1, 0.2, 0.3],
        "T": [0, 1, 2, 3],
        "V": [5, None, None, 6],
    }


def test_channels_of_one_name_stay_apart_over_segments(read_text):
    log = read_text(START + segment(FIRST, names="T,T") + segment(SECOND, names="T,T"))
    assert [column.values.tolist() for column in log.columns[1:]] == [BOTH["T"], BOTH["V"]]


def test_a_segment_in_another_unit_is_not_put_under_the_first(read_text, table_of):
    first, second = (f"\nY_Unit_Label,{unit},V" for unit in ("C", "F"))
    found = table_of(read_text(START + first + segment(FIRST) + second + segment(SECOND)))
    assert (found["T [C]"], found["T [F]"]) == ([1, 2, None, None], [None, None, 3, 4])


def test_a_faster_tdms_channel_is_not_put_on_the_slow_clock(tmp_path, table_of):
    slow = ChannelObject("run", "T", np.arange(2.0), {"NI_UnitDescription": "Deg F"})
    others = [ChannelObject("run", name, np.arange(n)) for name, n in (("Time", 2), ("U", 20))]
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        writer.write_segment([slow, *others])
    log = read_log(tmp_path / "log.tdms")
    assert table_of(log) == {"@": [0, 1], "T [Deg F]": [0, 1]}
    assert "'U'" in log.notes[0]


def test_an_lvm_spectrum_is_no_log(read_text):
    with pytest.raises(InputError, match="its X axis is 'Frequency', not time"):
        read_text(START + "\nX_Dimension,Frequency,Frequency" + segment(FIRST))


@pytest.mark.parametrize(("unit", "times"), [("ms", [0, 0.002]), ("", [0, 2]), ("Hz", None)])
def test_a_tdms_waveform_steps_in_its_own_unit(tmp_path, table_of, unit, times):
    properties = {"wf_increment": 2.0, "wf_xunit_string": unit}
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        writer.write_segment([ChannelObject("run", "T", np.array([5.0, 3]), properties)])
    assert table_of(read_log(tmp_path / "log.tdms")).get("@") == times
