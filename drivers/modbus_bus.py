"""One Modbus line, shared by every device and rig on it.

An RTU reply does not say which request it answers, so one that comes after its time-out
would pass for the answer to the next. A device that has timed out is therefore in doubt:
it is left alone for a while, then asked a throwaway question until it answers, then left
alone again so that any reply still owed can drain. Nothing waits during those rests, so the
other devices keep their rate. TCP gets the same care, as a gateway may hide an RTU line.
"""

import itertools
import threading
import time
from dataclasses import dataclass

from pymodbus.pdu import ModbusPDU

from drivers.modbus_frames import READS, Request
from drivers.readings import DeviceError
from drivers.transport import Transport
from plant_configs.devices import Modbus, ModbusRtu

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
_REFUSALS = {
    ILLEGAL_FUNCTION: "illegal function; check `table`",
    ILLEGAL_ADDRESS: "illegal address; check `table`, and count addresses from 0",
    ILLEGAL_VALUE: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to the device",
    11: "the device behind the gateway is silent",
}
_PROBE_WAIT = 0.02  # a slower answer to a throwaway question is overheard later


class Refusal(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, place: str, code: int) -> None:
        super().__init__(f"{place}: refused: {_REFUSALS.get(code, f'exception {code}')}")
        self.code = code


@dataclass
class _Doubt:
    cause: str
    rest: float
    until: float
    probe: Request | None = None
    answered: bool = False


class ModbusBus:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._lock = threading.Lock()
        self._transactions = itertools.cycle(range(1, 65_536))
        self._doubts: dict[int, _Doubt] = {}
        self._last_heard = 0.0
        self._last_from: dict[int, float] = {}

    def transact(self, device: Modbus, pdu: ModbusPDU) -> bytes:
        """The reply's data, after its function code. Raises DeviceError."""
        place = f"{self._transport.name}, id {device.id}"
        reads = pdu.function_code in READS
        with self._lock:
            rtu = isinstance(device, ModbusRtu)
            request = Request.of(pdu, device.id, None if rtu else next(self._transactions))
            # A write's answer names its address, and a safe value must never have to wait.
            if reads and device.id in self._doubts:
                self._regain_trust(device, request)
            heard, reply = self._exchange(device, request, device.timeout)
            if reply is None:
                if request.is_spoilt_in(heard):
                    raise DeviceError(f"{place}: bad checksum; check termination and shielding")
                cause = f"{place}: {_describe_silence(device, heard.removeprefix(request.frame))}"
                if reads:
                    rest = max(device.timeout, min(2 * device.timeout, 1.0))
                    self._doubts[device.id] = _Doubt(cause, rest, time.monotonic() + rest)
                raise DeviceError(cause)
        if reply[0] & 0x80:
            raise Refusal(place, reply[1])
        return reply[1:]

    def close(self) -> None:
        with self._lock:
            self._transport.close()

    def _regain_trust(self, device: Modbus, request: Request) -> None:
        """Raises DeviceError until the device can be believed again."""
        doubt = self._doubts[device.id]
        self._overhear(self._transport.drain())
        now = time.monotonic()
        if now >= doubt.until and doubt.answered:
            del self._doubts[device.id]
            return
        if now >= doubt.until:
            if doubt.probe and now - self._last_heard > doubt.rest:
                self._transport.close()  # a connection can die without a word
            doubt.probe, doubt.until = request, now + doubt.rest
            self._exchange(device, request, min(device.timeout, _PROBE_WAIT))
        raise DeviceError(doubt.cause)

    def _exchange(
        self, device: Modbus, request: Request, wait: float
    ) -> tuple[bytes, bytes | None]:
        """Send, and listen for up to `wait` beyond the time on the wire: all heard, the reply."""
        ready = self._last_from.get(device.id, 0.0) + device.pause
        echo = b""
        if isinstance(device, ModbusRtu):
            character = 11 / device.baud
            ready = max(ready, self._last_heard + max(3.5 * character, 0.00175))
            wait += character * (len(request.frame) + request.shapes[0][1])
            echo = request.frame if device.echo or not request.own_echo else b""
        if (pause := ready - time.monotonic()) > 0:
            time.sleep(pause)
        self._overhear(self._transport.drain())
        self._transport.send(request.frame)
        heard, reply, deadline = b"", None, time.monotonic() + wait
        while reply is None and not request.is_spoilt_in(heard):
            left = deadline - time.monotonic()
            # Once out of time we still look: it may be this process that was held up.
            more = self._transport.receive(left) if left > 0 else self._transport.drain()
            heard = heard[-4096:] + more
            reply = request.reply_in(heard.replace(echo, b"", 1))
            if left <= 0:
                break
        self._overhear(heard)
        self._last_from[device.id] = time.monotonic()
        return heard, reply

    def _overhear(self, heard: bytes) -> None:
        if heard:
            self._last_heard = time.monotonic()
            for doubt in self._doubts.values():
                if doubt.probe and doubt.probe.reply_in(heard):
                    doubt.answered, doubt.until = True, self._last_heard + doubt.rest


def _describe_silence(device: Modbus, heard: bytes) -> str:
    settings = "id, baud and parity" if isinstance(device, ModbusRtu) else "id"
    instead = f", only the bytes {heard[:12].hex(' ')}" if heard else ""
    return f"no reply in {device.timeout:g} s{instead}; check power, wiring, {settings}"
