"""Arduino-style boards that answer commands."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from drivers.interface import DeviceError, Reading, Silence
from drivers.scaling import to_number
from drivers.serial_line.line_text import (
    MAX_LINE,
    LineSplitter,
    acknowledges,
    find_reading,
    is_error_reply,
    shows,
    write_command,
)
from drivers.serial_line.settings import LineChannel, SerialLine
from drivers.transport.arbitration import Turns
from drivers.transport.connection import CHARACTER_BITS, Transport, WireError
from drivers.transport.round_trip import RoundTrip
from drivers.transport.timeout_recovery import Recovery, State
from plant_configs.schema.errors import quoted

Fits = Callable[[str], bool]
"""Whether a line is the answer that was hoped for."""

_TRAILING_LINE_WAIT = 0.2  # seconds to listen on after a line that may not be the board's last word
# Where nothing has a line end, this much silence ends a command or a reply.
_END_SILENCE, _END_CHARACTERS = 0.05, 4  # seconds; or characters, if that is longer
_LONGEST_LAG = 3  # time-outs; a board has its wire to itself, so it is probed at every poll
_LONGEST_DRAIN = 2.5  # time-outs for which a poll waits for late answers to pass
_DRAIN_SLICE = 0.02  # seconds of that wait after which a write may have the wire
_MAX_OTHERS = 20  # lines kept of a board that babbles
_LATE_ANSWERS_KEPT = 8  # a bound on memory while a board is dead
_NEVER_WRITTEN = Reading("unread", problem="has no `ask`, so it is known only once it is written")


@dataclass(frozen=True)
class WriteRequest:
    """A write, and the question that reads it back, which is empty if the board has none."""

    command: str
    expects_answer: bool
    acknowledged: Fits
    question: str
    answered: Fits
    shown: Fits
    """Whether the answer to the question holds the value that was written."""


@dataclass
class _Answer:
    sent: float
    line: str | None = None
    """The line that fits, or else the board's error reply."""
    echoed: bool = False
    others: deque[str] = field(default_factory=lambda: deque(maxlen=_MAX_OTHERS))


class AnsweringBoard:
    """One command at a time. As on Modbus RTU, a late answer must not meet a later command."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._turns = Turns()
        self._splitter = LineSplitter()
        self._recovery = Recovery(_LONGEST_LAG)
        self._unanswered: deque[Fits] = deque(maxlen=_LATE_ANSWERS_KEPT)
        self._status_texts: dict[str, str] = {}  # by command: words that stand for its number
        self._missed_at = self._finished_at = -math.inf
        self._echoes = False
        self._round_trip = RoundTrip()
        self._last_line: str | None = None
        self._end_silence = 0.0  # seconds; 0 on a board whose lines have ends
        self._answers_writes: set[str] = set()  # by question: a write there has had an answer
        self._settings: dict[str, tuple[float, float]] = {}  # value, and the port's opening

    def ask(self, device: SerialLine, command: str, fits: Fits) -> str:
        """The line that fits, or what the board says in its place. Raises DeviceError."""
        attempt = partial(self._ask_if_trusted, device, command, fits)
        with self._turns.take():
            answer = self._transport.retrying(attempt)
        give_up = self._transport.now() + _LONGEST_DRAIN * device.timeout
        while answer is None:
            if max(self._recovery.until, self._transport.now()) > give_up:
                raise Silence(f"{self._transport.name}: late answers may still be on their way")
            with self._turns.take():
                answer = self._transport.retrying(attempt)
        if answer.line is not None:
            return answer.line
        with self._turns.take():
            again = self._transport.retrying(partial(self._probe, device, command, fits))
            only_these_two_missed = self._recovery.misses == self._recovery.outstanding == 2
            if answer.others and again.others == answer.others and only_these_two_missed:
                # The same words twice are the board's answer, not the start of a late one.
                self._recovery = Recovery(_LONGEST_LAG)
                if len(answer.others) == 1:
                    self._status_texts[command] = answer.others[0]
                return answer.others[-1]
        raise self._silence(device, command, answer)

    def write(self, device: SerialLine, request: WriteRequest) -> None:
        """Goes out whatever the board's state. Raises DeviceError unless it is confirmed."""
        with self._turns.take(urgent=True):
            self._transport.hang_up_if_silent(self._missed_at)
            confirmed = self._transport.retrying(partial(self._write, device, request))
        if not confirmed:
            line = self.ask(device, request.question, request.answered)
            if not request.shown(line):
                raise self._refusal(request, line)

    def remember(self, command: str, value: float | None) -> None:
        """For an output that cannot be read: what the board has acknowledged, if anything."""
        self._settings.pop(command, None)
        if value is not None:
            self._settings[command] = (value, self._transport.opened_at)

    def recall(self, command: str) -> float | None:
        """Not once a serial port has been opened anew, which may have reset the board."""
        value, opened_at = self._settings.get(command, (None, None))
        kept = self._transport.is_socket or opened_at == self._transport.opened_at
        return value if kept else None

    def close(self) -> None:
        with self._turns.take(urgent=True):
            self._transport.close()

    def _ask_if_trusted(self, device: SerialLine, command: str, fits: Fits) -> _Answer | None:
        """Or else take a step towards trust, and give None."""
        state = self._wait_for_line(device)
        if state is State.TRUSTED:
            answer = self._exchange(device, command, fits)
            if answer.line is None:
                self._await_late_answer(device, fits, answer.sent)
            else:
                self._recovery.answered()
            return answer
        if state is State.DRAINING:
            self._overhear(self._transport.receive(_DRAIN_SLICE))
            return None
        self._transport.hang_up_if_silent(self._missed_at)
        probe = self._probe(device, command, fits)
        if self._recovery.state(self._transport.now()) in (State.PROBE_DUE, State.RESTING):
            raise self._silence(device, command, probe)
        return None

    def _probe(
        self, device: SerialLine, command: str, fits: Fits, *, writing: bool = False
    ) -> _Answer:
        self._wait_for_line(device)
        self._await_late_answer(device, fits, self._transport.now())
        return self._exchange(device, command, fits, writing=writing)

    def _write(self, device: SerialLine, request: WriteRequest) -> bool:
        """False if only a reading can confirm it, and late answers must pass before that."""
        trusted = self._wait_for_line(device) is State.TRUSTED
        if not request.expects_answer:
            self._send_unanswered(device, request, trusted)
            return False
        exchange = self._exchange if trusted else self._probe
        # A late answer may pass for the acknowledgement. One more than are outstanding settles it.
        outstanding = 0 if trusted else min(self._recovery.outstanding, _LONGEST_LAG)
        for _ in range(outstanding + 1):
            answer = exchange(device, request.command, request.acknowledged, writing=True)
            if answer.line is not None and not request.acknowledged(answer.line):
                raise self._refusal(request, answer.line)
            heard_nothing = answer.line is None and not answer.echoed and not answer.others
            may_be_its_way = request.question and request.question not in self._answers_writes
            if heard_nothing and may_be_its_way:  # SCPI instruments answer only questions
                if trusted:
                    self._read_back(device, request, answer)
                return trusted
            if heard_nothing:
                if trusted:
                    self._await_late_answer(device, request.acknowledged, answer.sent)
                raise self._silence(device, request.command, answer)
        # Where questions are echoed too, the echo may be the adapter's and the board dead.
        only_the_board_echoed = not answer.others and not self._echoes
        acknowledged_by_echo = only_the_board_echoed and request.acknowledged(request.command)
        if answer.line is not None:
            self._answers_writes.add(request.question)
        elif not acknowledged_by_echo:
            self._read_back(device, request, answer)
        return True

    def _send_unanswered(self, device: SerialLine, request: WriteRequest, trusted: bool) -> None:
        """To a board that says nothing to a write, unless it objects."""
        sent = self._transport.send((request.command + device.newline).encode())
        on_the_wire = len(request.command) * CHARACTER_BITS / device.baud
        rest = max(self._trailing_line_wait, 2 * self._end_silence)
        with suppress(WireError):
            for data in self._transport.listen(sent + on_the_wire + rest):
                objections = list(filter(is_error_reply, self._overhear(data, request.command)))
                if objections and trusted:
                    raise self._refusal(request, objections[0])
        self._finished_at = self._transport.now()

    def _read_back(self, device: SerialLine, request: WriteRequest, answer: _Answer) -> None:
        """For a board that has said neither yes nor no."""
        if not request.question:
            raise self._refusal(request, answer.others[-1] if answer.others else request.command)
        self._wait_for_line(device)
        check = self._exchange(device, request.question, request.answered)
        if check.line is None:
            self._await_late_answer(device, request.answered, check.sent)
            raise self._silence(device, request.question, check)
        # That line may have been the last word on the write, with the answer still to come.
        window = self._round_trip.second_reply_window(device.timeout, self._transport.speed)
        self._listen_on(max(self._trailing_line_wait, self._transport.now() - check.sent, window))
        if not request.shown(check.line):
            raise self._refusal(request, answer.others[-1] if answer.others else check.line)

    def _exchange(
        self, device: SerialLine, command: str, fits: Fits, *, writing: bool = False
    ) -> _Answer:
        answer = _Answer(self._transport.send((command + device.newline).encode()))
        try:
            self._listen(command, fits, answer, answer.sent + device.timeout, writing)
            copy_window = self._round_trip.second_reply_window(
                device.timeout, self._transport.speed
            )
            follows_closely = answer.sent - self._finished_at < copy_window
            if answer.line is not None:
                self._round_trip.note(self._transport.now() - answer.sent)
                if answer.line == self._last_line and follows_closely:  # it may be a copy
                    self._listen(
                        command, fits, answer, self._transport.now() + copy_window, writing
                    )
                self._last_line = answer.line
        except WireError:
            if answer.line is None and not answer.echoed:  # some hang up after each answer
                raise
        self._echoes |= answer.echoed and not writing
        self._finished_at = self._transport.now()
        if self._transport.resending:  # the first one may have got through, and be answered too
            self._listen_on(self._trailing_line_wait)
        return answer

    def _listen_on(self, seconds: float) -> None:
        with suppress(WireError):
            for data in self._transport.listen(self._transport.now() + seconds):
                self._overhear(data)

    def _listen(
        self, command: str, fits: Fits, answer: _Answer, timeout_at: float, writing: bool
    ) -> None:
        deadline, looked_last = timeout_at, False
        while not looked_last:
            left = deadline - self._transport.now()
            looked_last = left <= 0  # it may be this process that was held up, not the board
            data = self._transport.drain() if looked_last else self._transport.receive(left)
            for line in self._overhear(data, echo=command):
                soon = min(timeout_at, self._transport.now() + self._trailing_line_wait)
                if line == command.strip():
                    answer.echoed = True
                elif fits(line):
                    answer.line = line
                    self._status_texts.pop(command, None)
                    return
                elif is_error_reply(line) or line == self._status_texts.get(command):
                    answer.line, deadline = line, soon
                else:
                    answer.others.append(line)
                if writing:  # any line may be all that a write gets, but an error may follow
                    deadline = soon

    @property
    def _trailing_line_wait(self) -> float:
        return _TRAILING_LINE_WAIT / self._transport.speed

    def _wait_for_line(self, device: SerialLine) -> State:
        if not device.newline:
            self._end_silence = max(_END_SILENCE, _END_CHARACTERS * CHARACTER_BITS / device.baud)
        self._transport.wait_to_send(device, self._finished_at, self._overhear)
        state = self._recovery.state(self._transport.now())
        if state is State.TRUSTED:
            self._splitter = LineSplitter()  # a prompt is no part of the next answer
            self._unanswered.clear()
        return state

    def _await_late_answer(self, device: SerialLine, fits: Fits, sent: float) -> None:
        self._missed_at = sent
        self._unanswered.append(fits)
        self._recovery.missed(sent, device.timeout)

    def _overhear(self, data: bytes, echo: str = "") -> list[str]:
        lines = self._splitter.feed(self._with_end(data))
        for line in lines:
            says_no = is_error_reply(line) or line in self._status_texts.values()
            if line != echo and (says_no or any(fits(line) for fits in self._unanswered)):
                self._recovery.overheard(self._transport.now())
        return lines

    def _with_end(self, data: bytes) -> bytes:
        """A board whose commands have no line end may put none after its replies."""
        while self._end_silence and data and data[-1] not in b"\r\n" and len(data) <= MAX_LINE:
            data += self._transport.receive(self._end_silence) or b"\n"
        return data

    def _refusal(self, request: WriteRequest, words: str) -> DeviceError:
        return DeviceError(
            f"{self._transport.name}: {request.command!r} was refused: {quoted(words, 200)}"
        )

    def _silence(self, device: SerialLine, command: str, answer: _Answer) -> Silence:
        instead = f", only {quoted(answer.others[-1])}" if answer.others else ""
        if self._splitter.overlong:
            instead = f", only {quoted(self._splitter.overlong)} and no line end"
        return Silence(
            f"{self._transport.name}: no answer to {command!r} in {device.timeout:g} s{instead}; "
            f"check baud, newline and startup{device.advice and '. '}{device.advice}"
        )


class AskingDriver:
    def __init__(self, device: SerialLine, board: AnsweringBoard) -> None:
        self._device, self._board = device, board
        self._questions: dict[str, dict[str, LineChannel]] = {}  # an answer may hold several
        for name, channel in device.channels.items():
            if channel.ask:
                self._questions.setdefault(channel.ask, {})[name] = channel
        self._order = list(self._questions)

    def read(self) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        for command in self._order:
            channels = self._questions[command]
            try:
                line = self._board.ask(self._device, command, partial(_holds_any, channels))
            except DeviceError as error:
                if isinstance(error, Silence):
                    # Asked last, a command that is never answered cannot lock out the others.
                    self._order = sorted(self._order, key=lambda other: other == command)
                unread = Reading("unread", problem=str(error))
                return dict.fromkeys(self._device.channels, unread) | readings
            lacking = Reading("unread", problem=f"{command!r} was answered with {quoted(line)}")
            readings |= {name: find_reading(c, line) or lacking for name, c in channels.items()}
        for name in self._device.channels.keys() - readings.keys():
            setting = self._board.recall(self._device.channels[name].write or "")
            readings[name] = _NEVER_WRITTEN if setting is None else Reading("ok", setting)
        return readings

    def write(self, name: str, value: float) -> float:
        channel = self._device.channels[name]
        number = to_number(channel, value)
        request = WriteRequest(
            command=write_command(channel, number),
            expects_answer=channel.acknowledge is not False,
            acknowledged=partial(acknowledges, channel, number),
            question=channel.ask or "",
            answered=partial(_holds_any, {name: channel}),
            shown=partial(shows, channel, number),
        )
        try:
            self._board.write(self._device, request)
        except DeviceError:
            self._board.remember(channel.write or "", None)
            raise
        self._board.remember(channel.write or "", value)
        return value


def _holds_any(channels: dict[str, LineChannel], line: str) -> bool:
    return any(find_reading(channel, line) for channel in channels.values())
