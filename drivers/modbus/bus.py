"""One Modbus line, shared by every device and rig on it.

Each request holds the line until it is answered or has timed out, so nothing is sent while a
reply is due. `timeout_recovery` says when a device that timed out is probed and believed
again; meanwhile its reads fail at once and the other devices keep their rate. TCP gets the
same care, as a gateway may hide an RTU line.
"""

import itertools
import math
import threading
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass, field

from pymodbus.pdu import ModbusPDU

from drivers.interface import DeviceError, Silence
from drivers.modbus.exchange import Exchange
from drivers.modbus.frames import (
    EXCEPTION_FLAG,
    READS,
    Framing,
    Refusal,
    Request,
    is_gateway_failure,
)
from drivers.modbus.gateway import GatewayQueue
from drivers.modbus.settings import Modbus, ModbusAscii, SerialModbus
from drivers.transport.arbitration import Turns
from drivers.transport.connection import CHARACTER_BITS, Transport, WireError
from drivers.transport.round_trip import RoundTrip
from drivers.transport.timeout_recovery import LONGEST_LAG, Recovery, State

_LONGEST_FRAME = 513  # bytes, on ASCII
_LATE_READS_KEPT = 8  # a bound on memory while a device is dead
_BYTES_SHOWN = 12
_BAD_CHECKSUM = "bad checksum; check termination and shielding"


@dataclass
class _Unit:
    """What the bus knows of one device id."""

    recovery: Recovery = field(default_factory=Recovery)
    unanswered_reads: deque[Request] = field(default_factory=lambda: deque(maxlen=_LATE_READS_KEPT))
    unanswered_writes: list[Exchange] = field(default_factory=list)
    problem: str = ""
    missed_at: float = -math.inf
    finished_at: float = -math.inf
    last_reply: bytes = b""
    last_reply_to: dict[bytes, bytes] = field(default_factory=dict)  # by RTU request
    round_trip: RoundTrip = field(default_factory=RoundTrip)


class ModbusBus:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._turns = Turns()
        self._transactions = itertools.cycle(range(1, 65_536))
        self._units: dict[int, _Unit] = defaultdict(_Unit)
        self._gateway = GatewayQueue()
        self._overheard = b""
        self._echoes = False
        self.changing_a_bit = threading.Lock()
        """Held from reading a register until it is written back, or another bit could be undone."""

    def transact(self, device: Modbus, pdu: ModbusPDU) -> bytes:
        """The reply's data, after its function code. Raises DeviceError."""
        if pdu.function_code not in READS:
            with self._turns.take(urgent=True):
                reply = self._transport.retrying(lambda: self._write(device, pdu))
        else:
            try:
                with self._turns.take():
                    reply = self._transport.retrying(lambda: self._read(device, pdu))
            except Silence:
                # Probed now, not at the next poll, the device can be read at that poll.
                with self._turns.take(), suppress(WireError):
                    self._transport.retrying(lambda: self._probe_if_due(device, pdu))
                raise
        if reply[0] & EXCEPTION_FLAG:
            raise Refusal(self._place(device), reply[1])
        return reply[1:]

    def close(self) -> None:
        with self._turns.take(urgent=True):
            self._transport.close()

    def _read(self, device: Modbus, pdu: ModbusPDU) -> bytes:
        unit = self._units[device.id]
        state = self._probe_if_due(device, pdu)
        if state is not State.TRUSTED:
            raise (Silence if state is State.PROBE_DUE else DeviceError)(unit.problem)
        unit.unanswered_reads.clear()
        self._overheard = b""
        idle = self._transport.now() - unit.finished_at
        exchange = self._ask(device, pdu)
        device_replied = exchange.replies and not is_gateway_failure(exchange.replies[0])
        if device_replied or exchange.bad_crc:
            unit.recovery.answered()
            return self._own_reply(device, exchange, idle) or self._read(device, pdu)
        unit.problem = self._describe_silence(device, exchange)
        self._await_late_reply(device, exchange)
        raise Silence(unit.problem)

    def _own_reply(self, device: Modbus, exchange: Exchange, idle: float) -> bytes | None:
        """Where the first reply may be a late one or a copy of the last, listen for a second.

        None if only asking again can tell, which cannot happen twice in a row.
        """
        unit, now = self._units[device.id], self._transport.now()
        unnumbered = isinstance(device, SerialModbus)
        timeout = _reply_timeout(device, exchange.request)
        copy_window = unit.round_trip.second_reply_window(timeout, self._transport.speed)
        may_be_copy = (
            unnumbered and idle < copy_window and exchange.replies[:1] == [unit.last_reply]
        )
        sent_twice = unnumbered and self._transport.resending
        may_be_late = sent_twice or unit.recovery.late_reply_possible(exchange.sent)
        if may_be_copy or may_be_late or exchange.bad_crc:
            exchange.await_second_reply(now + copy_window)
        unit.finished_at = self._transport.now()
        replies = exchange.replies
        if not replies:
            raise DeviceError(f"{self._place(device)}: {_BAD_CHECKSUM}")
        unit.last_reply = replies[-1]
        if unnumbered:
            changed = unit.last_reply_to.get(exchange.request.frame) != unit.last_reply
            unit.last_reply_to[exchange.request.frame] = unit.last_reply
            if may_be_copy and changed and len(replies) == 1:
                # Two blocks have come to hold the same values, or else our reply was lost.
                unit.recovery.may_have_missed(exchange.sent, timeout)
                return None
        if may_be_copy and not may_be_late:
            replies = replies[1:] or replies
        if len(set(replies)) > 1:
            raise DeviceError(
                f"{self._place(device)}: two replies to one request; raise `timeout`, and check "
                "that no other device has this id"
            )
        return replies[0]

    def _probe_if_due(self, device: Modbus, pdu: ModbusPDU) -> State:
        """Gives the state in which it found the device, once the line was free."""
        unit = self._units[device.id]
        self._wait_for_line(device)
        state = unit.recovery.state(self._transport.now())
        if state is State.PROBE_DUE:
            if unit.recovery.misses > 1 and self._transport.hang_up_if_silent(unit.missed_at):
                self._wait_for_line(device)
            probe = self._send(device, pdu)
            self._await_late_reply(device, probe)
            deadline = probe.sent + _reply_timeout(device, probe.request)
            if probe.request.tcp:
                probe.await_reply(deadline)
            else:  # the first reply may be the late one, and the probe's own still due
                probe.await_second_reply(deadline)
            self._finish(device, probe)
        return state

    def _write(self, device: Modbus, pdu: ModbusPDU) -> bytes:
        """Goes out whatever the device's state: a safe value must never have to wait."""
        unit = self._units[device.id]
        self._transport.hang_up_if_silent(unit.missed_at)
        while True:
            self._wait_for_line(device)
            exchange = self._ask(device, pdu)
            too_old = exchange.sent - LONGEST_LAG * _reply_timeout(device, exchange.request)
            unit.unanswered_writes = [w for w in unit.unanswered_writes if w.sent > too_old]
            if not exchange.replies:
                unit.unanswered_writes.append(exchange)
                unit.missed_at = exchange.sent
                raise DeviceError(self._describe_silence(device, exchange))
            # Function 16 is acknowledged without its value, so this may be the late answer to
            # another value. One acknowledgement more than were owed settles it.
            confusable = [
                w for w in unit.unanswered_writes if w.request.has_same_reply_as(exchange.request)
            ]
            if not confusable:
                return exchange.replies[0]
            unit.unanswered_writes.remove(confusable[0])

    def _ask(self, device: Modbus, pdu: ModbusPDU) -> Exchange:
        unit = self._units[device.id]
        exchange = self._send(device, pdu)
        served = self._gateway.served_by(unit.recovery, exchange.sent)
        exchange.await_reply(served + _reply_timeout(device, exchange.request))
        self._finish(device, exchange)
        if exchange.replies or exchange.bad_crc:
            unit.round_trip.note(unit.finished_at - exchange.sent)
        return exchange

    def _send(self, device: Modbus, pdu: ModbusPDU) -> Exchange:
        if isinstance(device, SerialModbus):
            framing: Framing = "ascii" if isinstance(device, ModbusAscii) else "rtu"
            request, echoes = Request.of(pdu, device.id, framing), device.echo or self._echoes
        else:
            request, echoes = Request.of(pdu, device.id, "tcp", next(self._transactions)), False
        return Exchange(self._transport, request, echoes, self._overhear)

    def _finish(self, device: Modbus, exchange: Exchange) -> None:
        """Learn from an exchange what lies between us and the devices."""
        unit, request = self._units[device.id], exchange.request
        now = unit.finished_at = self._transport.now()
        if request.tcp and exchange.replies:
            self._gateway.answered(unit.recovery, exchange.sent, now)
        elif request.tcp:
            self._gateway.missed(unit.recovery, exchange.sent, now)
        elif not request.same_as_answer and request.frame in exchange.heard:
            self._echoes = True

    def _await_late_reply(self, device: Modbus, exchange: Exchange) -> None:
        unit = self._units[device.id]
        unit.missed_at = exchange.sent
        unit.unanswered_reads.append(exchange.request)
        unit.recovery.missed(exchange.sent, _reply_timeout(device, exchange.request))

    def _wait_for_line(self, device: Modbus) -> None:
        self._transport.wait_to_send(device, self._units[device.id].finished_at, self._overhear)

    def _overhear(self, data: bytes) -> None:
        """Late replies may come at any time, in pieces, and amid other devices' exchanges."""
        if not data:
            return
        self._overheard = self._overheard[-_LONGEST_FRAME:] + data
        for unit in self._units.values():
            for request in unit.unanswered_reads:
                replies, self._overheard = request.replies_in(self._overheard)
                for reply in replies:
                    if not is_gateway_failure(reply):
                        unit.recovery.overheard(self._transport.now())

    def _place(self, device: Modbus) -> str:
        return f"{self._transport.name}, id {device.id}"

    def _describe_silence(self, device: Modbus, exchange: Exchange) -> str:
        place = self._place(device)
        if exchange.replies:
            return str(Refusal(place, exchange.replies[0][1]))
        if exchange.bad_crc:
            return f"{place}: {_BAD_CHECKSUM}"
        settings = "id, baud and parity" if isinstance(device, SerialModbus) else "id"
        heard = exchange.heard.removeprefix(exchange.request.frame)
        instead = f", only the bytes {heard[:_BYTES_SHOWN].hex(' ')}" if heard else ""
        return (
            f"{place}: no reply in {device.timeout:g} s{instead}; check power, wiring, {settings}"
        )


def _reply_timeout(device: Modbus, request: Request) -> float:
    """For how long a reply is due: the time-out, and both frames' time on the wire."""
    if not isinstance(device, SerialModbus):
        return device.timeout
    _, reply_size = request.shapes[0]
    return device.timeout + (len(request.frame) + reply_size) * CHARACTER_BITS / device.baud
