"""A Modbus request on the wire, and finding its reply among whatever else comes back.

pymodbus builds the frames. Its clients are not used: they accept a reply that is late, short
or of the wrong function, and so can put one sensor's value on another.
"""

import struct
from dataclasses import dataclass
from typing import Self

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from drivers.interface import DeviceError

_RTU = FramerRTU(DecodePDU(False))
_TCP = FramerSocket(DecodePDU(False))
READS = (3, 4)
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


def is_gateway_failure(reply: bytes) -> bool:
    """Whether a gateway speaks for a device that did not."""
    return bool(reply[0] & 0x80) and reply[1] in (NO_PATH, NO_RESPONSE)


@dataclass(frozen=True, slots=True)
class Request:
    frame: bytes
    shapes: tuple[tuple[bytes, int], ...]
    """How the answer and how a refusal begin, and how long each is."""
    tcp: bool
    same_as_answer: bool
    """Whether the request's echo cannot be told from its answer."""

    @classmethod
    def of(cls, pdu: ModbusPDU, unit: int, transaction: int | None) -> Self:
        """For RTU, `transaction` is None."""
        pdu.dev_id, pdu.transaction_id = unit, transaction or 0
        code = pdu.function_code
        if code in READS:
            answer = bytes([code, 2 * pdu.count]), 2 + 2 * pdu.count
        else:
            answer = _RTU.buildFrame(pdu)[1:6], 5  # function, address, and value or count
        replies = (answer, (bytes([code | 0x80]), 2))
        if transaction is None:
            shapes = tuple((bytes([unit]) + start, size + 3) for start, size in replies)
            return cls(_RTU.buildFrame(pdu), shapes, tcp=False, same_as_answer=code == 6)
        shapes = tuple(
            (struct.pack(">HHHB", transaction, 0, size + 1, unit) + start, size + 7)
            for start, size in replies
        )
        return cls(_TCP.buildFrame(pdu), shapes, tcp=True, same_as_answer=code == 6)

    def is_rival_of(self, other: "Request") -> bool:
        """Whether the two differ, but their answers would not."""
        return self.shapes == other.shapes and self.frame != other.frame

    def replies_in(self, heard: bytes) -> tuple[list[bytes], bytes]:
        """The replies, each from its function code on, and the bytes that are not part of one."""
        replies = []
        while found := [place for shape in self.shapes if (place := self._find(shape, heard))]:
            begin, end = min(found)
            replies.append(heard[begin + 7 : end] if self.tcp else heard[begin + 1 : end - 2])
            heard = heard[:begin] + heard[end:]
        return replies, heard

    def _find(self, shape: tuple[bytes, int], heard: bytes) -> tuple[int, int] | None:
        """Where the first such frame lies. Echo, noise and other frames are passed over."""
        start, size = shape
        at = heard.find(start)
        while 0 <= at <= len(heard) - size:
            frame = heard[at : at + size]
            if self.tcp or FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                return at, at + size
            at = heard.find(start, at + 1)
        return None

    def is_spoilt_in(self, heard: bytes) -> bool:
        """Given no valid reply: whether just the answer came, but with a wrong checksum."""
        start, size = self.shapes[0]
        if self.frame.startswith(heard):
            return False
        heard = heard.removeprefix(self.frame)
        return len(heard) == size and heard.startswith(start)
