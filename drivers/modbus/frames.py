"""A Modbus request on the wire, and finding its reply among whatever else comes back.

pymodbus builds the frames. Its clients are not used: they accept a reply that is late, short
or of the wrong function, and so can put one sensor's value on another.
"""

import math
import re
import struct
from dataclasses import dataclass
from typing import Literal, Self

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from drivers.interface import DeviceError

_RTU = FramerRTU(DecodePDU(False))
_TCP = FramerSocket(DecodePDU(False))
_ASCII = FramerAscii(DecodePDU(False))
Framing = Literal["rtu", "ascii", "tcp"]
# Function codes
READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT = 1, 2, 3, 4
WRITE_COIL, WRITE_SINGLE, WRITE_COILS, WRITE_MULTIPLE = 5, 6, 15, 16
READS = (READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT)
EXCEPTION_FLAG = 0x80  # set in the function code of a reply that refuses
# Bytes around the PDU: on RTU the unit id before it and a CRC after, on TCP the MBAP header.
UNIT_SIZE, CRC_SIZE, MBAP_SIZE = 1, 2, 7
MBAP = struct.Struct(">HHHB")  # transaction, protocol (0), bytes after this field, unit id
# On ASCII: a colon; unit id, PDU and a checksum byte as pairs of hex digits; CR and LF.
ASCII_FRAME = re.compile(rb":((?:[0-9A-Fa-f]{2}){3,255})\r\n")
_LRC_SIZE = 1
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
NO_PATH, NO_RESPONSE = 10, 11
_REFUSALS = {
    ILLEGAL_FUNCTION: "illegal function; check `table`",
    ILLEGAL_ADDRESS: "illegal address; check `table`, and count addresses from 0",
    ILLEGAL_VALUE: "illegal value",
    4: "device failure",
    6: "device busy",
    NO_PATH: "the gateway has no path to the device",
    NO_RESPONSE: "the device behind the gateway is silent",
}


class Refusal(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, place: str, code: int) -> None:
        super().__init__(f"{place}: refused: {_REFUSALS.get(code, f'exception {code}')}")
        self.code = code


def crc_is_valid(frame: bytes) -> bool:
    return FramerRTU.check_CRC(frame[:-CRC_SIZE], int.from_bytes(frame[-CRC_SIZE:]))


def ascii_content(frame: bytes) -> bytes | None:
    """The unit id and the PDU of an ASCII frame, if it is whole and its checksum is right."""
    found = ASCII_FRAME.fullmatch(frame)
    data = bytes.fromhex(found[1].decode()) if found else b""
    return data[:-_LRC_SIZE] if data and sum(data) % 256 == 0 else None


def is_gateway_failure(reply: bytes) -> bool:
    """Whether a gateway speaks for a device that did not."""
    return bool(reply[0] & EXCEPTION_FLAG) and reply[1] in (NO_PATH, NO_RESPONSE)


@dataclass(frozen=True, slots=True)
class Request:
    frame: bytes
    shapes: tuple[tuple[bytes, int], ...]
    """How the answer and how a refusal begin, and how long each is."""
    framing: Framing
    same_as_answer: bool
    """Whether the request's echo cannot be told from its answer."""

    @classmethod
    def of(cls, pdu: ModbusPDU, unit: int, framing: Framing, transaction: int = 0) -> Self:
        pdu.dev_id, pdu.transaction_id = unit, transaction
        code = pdu.function_code
        if code in READS:
            reads_bits = code in (READ_COILS, READ_DISCRETE)
            byte_count = math.ceil(pdu.count / 8) if reads_bits else 2 * pdu.count
            answer = bytes([code, byte_count]), 2 + byte_count
        else:
            repeated = _RTU.buildFrame(pdu)[1:6]  # function, address, and value or count
            answer = repeated, len(repeated)
        refusal = bytes([code | EXCEPTION_FLAG]), 2  # and the exception code

        def framed(start: bytes, size: int) -> tuple[bytes, int]:
            if framing == "tcp":
                return MBAP.pack(transaction, 0, UNIT_SIZE + size, unit) + start, MBAP_SIZE + size
            if framing == "ascii":
                digits = (bytes([unit]) + start).hex().upper().encode()
                return b":" + digits, len(b":\r\n") + 2 * (UNIT_SIZE + size + _LRC_SIZE)
            return bytes([unit]) + start, UNIT_SIZE + size + CRC_SIZE

        frame = {"rtu": _RTU, "ascii": _ASCII, "tcp": _TCP}[framing].buildFrame(pdu)
        same_as_answer = code in (WRITE_COIL, WRITE_SINGLE)
        return cls(frame, (framed(*answer), framed(*refusal)), framing, same_as_answer)

    @property
    def tcp(self) -> bool:
        return self.framing == "tcp"

    def has_same_reply_as(self, other: "Request") -> bool:
        """Whether the two differ, but their answers would not."""
        return self.shapes == other.shapes and self.frame != other.frame

    def replies_in(self, heard: bytes) -> tuple[list[bytes], bytes]:
        """The replies, each from its function code on, and the bytes that are not part of one."""
        replies = []
        while found := self._first_reply(heard):
            begin, end = found
            frame = heard[begin:end]
            replies.append(self._pdu(frame))
            heard = heard[:begin] + heard[end:]
        return replies, heard

    def _pdu(self, frame: bytes) -> bytes:
        """Empty if the checksum is wrong."""
        if self.framing == "tcp":
            return frame[MBAP_SIZE:]
        if self.framing == "ascii":
            return (ascii_content(frame) or b"")[UNIT_SIZE:]
        return frame[UNIT_SIZE:-CRC_SIZE] if crc_is_valid(frame) else b""

    def _first_reply(self, heard: bytes) -> tuple[int, int] | None:
        places = [self._find(shape, heard) for shape in self.shapes]
        return min(filter(None, places), default=None)

    def _find(self, shape: tuple[bytes, int], heard: bytes) -> tuple[int, int] | None:
        """Where the first such frame lies. Echo, noise and other frames are passed over."""
        start, size = shape
        heard = heard.upper() if self.framing == "ascii" else heard
        at = heard.find(start)
        while 0 <= at <= len(heard) - size:
            frame = heard[at : at + size]
            if self._pdu(frame):
                return at, at + size
            at = heard.find(start, at + 1)
        return None

    def has_bad_crc(self, heard: bytes) -> bool:
        """Given no valid reply: whether just the answer came, but with a wrong checksum."""
        start, size = self.shapes[0]
        if self.frame.startswith(heard):
            return False
        heard = heard.removeprefix(self.frame)
        return len(heard) == size and heard.startswith(start)
