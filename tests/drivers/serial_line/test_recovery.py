"""Recovery of a board that answers commands, as seeded properties on a simulated clock."""

import random
from dataclasses import replace

import pytest

from drivers.interface import DeviceError
from drivers.serial_line.answering_board import AnsweringBoard, AskingDriver
from drivers.serial_line.settings import SerialLine
from simulator.media import Reply, SerialMedium
from tests.drivers.simulated_bus import SimulatedPort


class SimulatedBoard(SimulatedPort):
    """It answers a question with its serial number, and a write with `OK` if it obeys."""

    def __init__(self, baud=9600, turnaround=0.01, timeout=1.0):
        super().__init__(SerialMedium(10 / baud, False, self._respond))
        self.turnaround, self.heard, self.power, self.interlocked = turnaround, [], 0.0, False
        self.fault = lambda reply: [reply]
        channels = {"T": {"ask": "T"}, "Q": {"ask": "Q", "write": "SET {value}"}}
        device = SerialLine(
            driver="serial-line", port="simulated", baud=baud, timeout=timeout, channels=channels
        )
        self.driver = AskingDriver(device, AnsweringBoard(self.transport(device)))

    def read(self):
        before, readings = len(self.heard), self.driver.read()
        for name, reading in readings.items():
            if reading.value is not None:
                number = int(reading.value) - 1000
                assert self.heard[number] == name, "wrong channel"
                assert number >= before, "from an earlier poll"
        return all(reading.value is not None for reading in readings.values())

    def _respond(self, peer, request):
        command = request.decode().strip()
        answer = 1000 + len(self.heard)
        self.heard.append(command)
        if command.startswith("SET"):
            answer = "ERR 4 interlock open" if self.interlocked else "OK"
            self.power = self.power if self.interlocked else float(command[4:])
        return self.fault(Reply("board", f"{answer}\r\n".encode(), self.turnaround))


def suffer_and_recover(seed, kind):
    chance = random.Random(seed)
    timeout = chance.choice([0.3, 1.0])
    turnaround = chance.choice([0.01, 0.2, 0.8]) * timeout
    board = SimulatedBoard(chance.choice([9600, 115_200]), turnaround, timeout)
    period = chance.choice([0.1, 1, 4]) * timeout

    def fault(reply):
        board.fault = lambda reply: [reply]
        if kind == "late":
            return [replace(reply, turnaround=chance.uniform(1, 6) * timeout)]
        if kind == "split":
            rest = Reply("board", reply.data[2:], chance.uniform(0, 2) * timeout)
            return [replace(reply, data=reply.data[:2]), rest]
        if kind == "doubled":
            return [reply, replace(reply, turnaround=chance.uniform(0, 1) * turnaround)]
        return []

    for _ in range(4):
        assert board.read(), "not read again"
        countdown = len(board.heard) + chance.randint(1, 5)
        board.fault = lambda reply, at=countdown: (
            fault(reply) if len(board.heard) == at else [reply]
        )
        until = board.now + 30 * timeout
        while board.now < until:
            board.read()
            if chance.random() < 0.3:
                board.interlocked, level = chance.random() < 0.3, chance.randrange(100)
                try:
                    board.driver.write("Q", level)
                except DeviceError:
                    continue
                assert board.power == level, "a refused write was confirmed"
            board.sleep(period)
    assert board.openings == 1


@pytest.mark.parametrize("kind", ["lost", "late", "split", "doubled"])
def test_no_answer_strays_and_a_healthy_board_is_read_again(kind, seeds):
    for seed in seeds:
        try:
            suffer_and_recover(seed, kind)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {error}") from error
