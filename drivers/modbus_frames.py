"""A Modbus request on the wire, and finding its reply among whatever else comes back.

pymodbus builds the frames. Its clients are not used: they accept a reply that is late, short
or of the wrong function, and so can put one sensor's value on another.
"""

import struct
from dataclasses import dataclass
from typing import Self

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

_RTU = FramerRTU(DecodePDU(False))
_TCP = FramerSocket(DecodePDU(False))
READS = (3, 4)


@dataclass(frozen=True, slots=True)
class Request:
    frame: bytes
    shapes: tuple[tuple[bytes, int], ...]
    """How the answer and how a refusal begin, and how long each is."""
    tcp: bool
    own_echo: bool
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
            return cls(_RTU.buildFrame(pdu), shapes, tcp=False, own_echo=code == 6)
        shapes = tuple(
            (struct.pack(">HHHB", transaction, 0, size + 1, unit) + start, size + 7)
            for start, size in replies
        )
        return cls(_TCP.buildFrame(pdu), shapes, tcp=True, own_echo=False)

    def reply_in(self, heard: bytes) -> bytes | None:
        """The reply from its function code on. Echo, noise and other frames are passed over."""
        for start, size in self.shapes:
            at = -1
            while 0 <= (at := heard.find(start, at + 1)) <= len(heard) - size:
                frame = heard[at : at + size]
                if self.tcp:
                    return frame[7:]
                if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                    return frame[1:-2]
        return None

    def is_spoilt_in(self, heard: bytes) -> bool:
        """Given no valid reply: whether just the answer came, but with a wrong checksum."""
        start, size = self.shapes[0]
        if self.frame.startswith(heard):
            return False
        heard = heard.removeprefix(self.frame)
        return len(heard) == size and heard.startswith(start)
