from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient as Client

from drivers.modbus import registers
from drivers.modbus.settings import ByteOrder, ModbusChannel, RegisterType

kinds, orders = st.sampled_from(get_args(RegisterType)), st.sampled_from(get_args(ByteOrder))
words = st.lists(st.integers(0, 0xFFFF), min_size=4, max_size=4)


def read(*raw, **channel):
    return registers.reading(ModbusChannel(address=0, **channel), raw)


@pytest.mark.parametrize(
    ("order", "raw"),
    [
        ("ABCD", (0x47F1, 0x2000)),
        ("CDAB", (0x2000, 0x47F1)),
        ("BADC", (0xF147, 0x0020)),
        ("DCBA", (0x0020, 0xF147)),
    ],
)
def test_the_float_123456_in_each_byte_order(order, raw):
    assert read(*raw, type="float32", order=order).value == 123456.0


@given(kinds, orders, words)
def test_decoding_agrees_with_pymodbus_and_encoding_undoes_it(kind, order, raw):
    raw = raw[: int(kind[-2:]) // 16]
    swapped = [w >> 8 | (w & 0xFF) << 8 for w in raw] if order in ("BADC", "DCBA") else raw
    word_order = "little" if order in ("CDAB", "DCBA") else "big"
    expected = Client.convert_from_registers(
        list(swapped), Client.DATATYPE[kind.upper()], word_order
    )
    number = registers.decode(raw, kind, order)
    assert repr(number) == repr(expected)
    assert repr(number) == "nan" or registers.encode(number, kind, order) == tuple(raw)


def test_a_signed_register_is_scaled():
    assert read(65132, type="int16", scale=0.1).value == pytest.approx(-40.4)


@pytest.mark.parametrize("code", [0x8000, -32768])
def test_a_missing_code_may_be_written_signed_or_not(code):
    assert read(0x8000, type="int16", missing=[code]).status == "missing"


@pytest.mark.parametrize(
    ("microamperes", "status"),
    [(0, "failed"), (3600, "failed"), (3800, "ok"), (20_500, "ok"), (21_000, "failed")],
)
def test_a_current_loop_fails_at_the_levels_of_namur_ne43(microamperes, status):
    assert read(microamperes, raw=[4000, 20_000], span=[0, 1]).status == status


def test_a_float_that_is_no_number_fails():
    assert read(0x7FC0, 0, type="float32").status == "failed"
