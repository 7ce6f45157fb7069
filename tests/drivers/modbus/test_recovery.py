"""Recovery of a Modbus line, as stories and as seeded properties, on a simulated clock."""

import random
from collections import defaultdict
from dataclasses import replace

import pytest

from drivers.interface import DeviceError
from drivers.transport.timeout_recovery import Recovery, State
from simulator.media import Reply
from tests.drivers.simulated_bus import SimulatedBus


def test_the_states_follow_their_table():
    recovery = Recovery()
    assert recovery.state(0) is State.TRUSTED
    recovery.missed(sent=0, timeout=1)
    assert recovery.state(1) is State.PROBE_DUE
    recovery.missed(sent=1, timeout=1)
    assert [recovery.state(now) for now in (3.9, 4)] == [State.RESTING, State.PROBE_DUE]
    recovery.missed(sent=4, timeout=1)
    recovery.overheard(4.1)
    assert [recovery.state(now) for now in (5, 20)] == [State.DRAINING, State.TRUSTED]


def lose_one(bus, number):
    bus.fault = lambda unit, reply: [] if len(bus.heard) == number else [reply]


@pytest.mark.parametrize("turnaround", [0.001, 0.024, 0.03, 0.035, 0.1, 0.2, 0.299])
def test_after_a_lost_frame_the_device_is_read_within_three_timeouts(turnaround):
    bus = SimulatedBus(turnaround=turnaround)
    lose_one(bus, 1)
    assert not bus.read(1)
    timed_out = bus.heard[0].at + bus.window
    while not bus.read(1):
        bus.sleep(0.001)
        assert bus.now < 10
    assert bus.heard[-2].at - timed_out < 3 * 0.3
    assert bus.openings == 1


@pytest.mark.parametrize("turnaround", [0.001, 0.024, 0.03, 0.035, 0.1, 0.299])
def test_nothing_is_sent_while_a_reply_may_be_due(turnaround):
    bus = SimulatedBus(units=2, turnaround=turnaround)
    lose_one(bus, 5)
    polls = [(bus.read(1), bus.read(2), bus.sleep(0.01)) for _ in range(50)]
    assert bus.medium.collisions == 0
    assert all(neighbour for _, neighbour, _ in polls)
    assert [polls[i][0] for i in (0, 1, -1)] == [True, False, True]


def test_a_dead_device_on_a_bus_costs_its_neighbour_no_tick():
    bus = SimulatedBus(units=2)
    bus.fault = lambda unit, reply: [reply] if unit == 1 else []
    assert len(bus.poll(period=1, until=100)[1]) == 100


@pytest.mark.parametrize("says_so", [False, True], ids=["silent", "exception 11"])
@pytest.mark.parametrize("gateway_timeout", [0.2, 0.5, 1.0, 1.4])
@pytest.mark.parametrize("period", [0.2, 1])
def test_the_neighbour_of_a_dead_device_keeps_what_the_gateway_allows(
    gateway_timeout, period, says_so
):
    def gateway(unit, reply):
        failure = reply.data[:4] + bytes([0, 3, unit, 0x83, 11]) if says_so else b""
        return [reply if unit == 1 else Reply(unit, failure, gateway_timeout)]

    bus = SimulatedBus(units=2, tcp=True)
    bus.fault, polls = gateway, []
    while bus.now < 200:
        polls.append(bus.read(1))
        bus.read(2)
        bus.sleep(period - bus.now % period)
    assert all(polls)
    assert len(polls) > 0.8 * 200 / period


def test_a_write_goes_out_at_once_in_every_state_of_recovery():
    for wait in range(40):
        bus = SimulatedBus()
        bus.fault = lambda unit, reply: []
        bus.poll(period=0.1, until=0.1 * wait)
        bus.fault, began = lambda unit, reply: [reply], bus.now
        assert bus.drivers[1].write("a", 7) == bus.written[1, 0] == 7
        assert bus.now - began < 0.06


def test_an_echo_that_was_seen_in_a_read_does_not_acknowledge_a_write():
    bus = SimulatedBus()
    bus.echoes = True
    assert bus.read(1)
    assert bus.drivers[1].write("a", 7) == 7
    bus.fault = lambda unit, reply: []
    with pytest.raises(DeviceError, match="no reply"):
        bus.drivers[1].write("a", 0)


@pytest.mark.parametrize("second", [1.1, 2, 2.3, 3, 5])
@pytest.mark.parametrize("first", [1.1, 1.5, 1.9, 2.5, 4.5])
def test_two_late_replies_in_a_row_reach_no_other_channel(first, second):
    bus, lateness = SimulatedBus(), {3: first, 4: second}
    bus.fault = lambda unit, reply: [
        replace(reply, turnaround=lateness.get(len(bus.heard), 0.1) * bus.window)
    ]
    assert bus.poll(period=0.05, until=8)[1][-1] > 7.5


def test_a_doubled_reply_does_not_stand_in_for_a_lost_one():
    def fault(unit, reply):
        copy = replace(reply, turnaround=0.02)
        return {3: [reply, copy], 4: []}.get(len(bus.heard), [reply])

    bus = SimulatedBus()
    bus.fault = fault
    assert len(bus.poll(period=1, until=3)[1]) == 3


class Faults:
    """What may happen to a reply. Each gives the frames that go out in its place."""

    def __init__(self, bus, chance):
        self.bus, self.chance = bus, chance
        self._due = defaultdict(list)

    def strike(self, kind, reply):
        """One case is left out, as no master that recovers in three time-outs can tell it from
        a lost frame: a late reply comes in the time of a probe whose own reply is late too."""
        now, window, due = self.bus.now, self.bus.window, self._due[reply.sender]
        frames = getattr(self, kind)(reply)
        takes = sum(f.turnaround + len(f.data) * self.bus.character for f in frames)
        if takes > window - 11 * self.bus.character:
            if any(now <= at <= now + 1.5 * window for at in due):
                return [reply]
            due.append(now + takes)
        return frames

    def lost(self, reply):
        return []

    def late(self, reply):
        """The device stalls, and then works off its requests in order."""
        return [replace(reply, turnaround=self.chance.uniform(1, 6) * self.bus.window)]

    def overtaken(self, reply):
        return [Reply(object(), reply.data, self.chance.uniform(1, 2.5) * self.bus.window)]

    def split(self, reply):
        at, pause = self.chance.randrange(1, len(reply.data)), self.chance.uniform(0, 1.5)
        rest = Reply(reply.sender, reply.data[at:], pause * self.bus.window)
        return [replace(reply, data=reply.data[:at]), rest]

    def doubled(self, reply):
        return [reply, replace(reply, turnaround=self.chance.uniform(0, 1) * reply.turnaround)]

    def garbled(self, reply):
        if self.bus.tcp:  # which has checksums of its own
            return []
        data = bytearray(reply.data)
        data[self.chance.randrange(len(data))] ^= 1 << self.chance.randrange(8)
        return [replace(reply, data=bytes(data))]


KINDS = ["lost", "late", "overtaken", "split", "doubled", "garbled"]


def random_bus(chance):
    timeout = chance.choice([0.05, 0.3, 1.0])
    bus = SimulatedBus(
        units=chance.randint(1, 4),
        baud=chance.choice([1200, 9600, 19_200, 115_200]),
        turnaround=chance.choice([0.02, 0.2, 0.98]) * chance.uniform(0.2, 1) * timeout,
        timeout=timeout,
        tcp=chance.random() < 0.2,
    )
    bus.echoes = not bus.tcp and chance.random() < 0.2
    return bus


def suffer_and_recover(seed, kinds):
    """`SimulatedBus.read` holds the first property, and the end of this the second."""
    chance = random.Random(seed)
    bus = random_bus(chance)
    faults, rate = Faults(bus, chance), chance.choice([0.02, 0.1, 0.4])
    period = chance.choice([0.1, 1, 4]) * bus.window

    def fault(unit, reply):
        return faults.strike(chance.choice(kinds), reply) if chance.random() < rate else [reply]

    bus.fault = fault
    bus.poll(period, until=80 * bus.window)
    bus.fault = lambda unit, reply: [reply]
    healthy_at = max(bus.now, bus.medium.idle_at())
    # The longest rest, the longest drain, and three rounds of polls: to be probed, and read.
    one_round = period + 2 * len(bus.drivers) * bus.window
    bound = healthy_at + (9 + 9) * bus.window + 3 * one_round
    bus.poll(period, until=bound)
    for _ in range(3):
        assert all(bus.read(unit) for unit in bus.drivers), "not read again"
    assert bus.tcp or bus.openings == 1


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), KINDS], ids="+".join)
def test_no_value_strays_and_a_healthy_device_is_read_again(kinds, seeds):
    for seed in seeds:
        try:
            suffer_and_recover(seed, kinds)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {error}") from error
