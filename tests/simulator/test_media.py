"""The physics of the wires: first on a simulated clock, then through a terminal and a socket."""

import math
import socket
import sys
import time

import pytest
import serial

from simulator.media import BUFFER, NetworkMedium, Reply, SerialMedium
from softsense import Bench, load_plant
from tests.processes import wait_for
from tests.wire import crc


def line(half_duplex=True):
    """One byte a second. The device repeats a request after a turn-around of 3."""
    return SerialMedium(1.0, half_duplex, lambda peer, data: [Reply("device", data, 3.0)])


def arrivals(medium):
    timeline = []
    while (now := medium.next_event()) < math.inf:
        timeline += [(now, peer, data) for peer, data in medium.advance(now)]
    return timeline


def test_each_byte_takes_its_time_and_the_reply_waits_for_the_turnaround():
    medium = line()
    medium.request("host", b"ab", 10)
    assert arrivals(medium) == [(16, "host", b"a"), (17, "host", b"b")]


@pytest.mark.parametrize(
    ("half_duplex", "second_at", "whole"),
    [(True, 6.5, False), (True, 8, False), (True, 11, True), (False, 8, True)],
)
def test_frames_that_overlap_on_a_bus_are_both_destroyed(half_duplex, second_at, whole):
    medium = line(half_duplex)
    medium.request("host", b"1234", 0)  # answered from 7 to 11
    heard = b"".join(data for _, data in medium.advance(second_at))
    medium.request("host", b"56", second_at)
    heard += b"".join(data for *_, data in arrivals(medium))
    assert (heard[:4] == b"1234", heard[4:] == b"56") == (whole, whole)


def test_a_late_look_at_the_medium_changes_nothing():
    medium = line()
    medium.request("host", b"1234", 0)
    assert (medium.advance(1000), medium.collisions) == ([("host", b"1234")], 0)


def test_a_flood_is_cut_off_at_the_buffer():
    medium = line()
    for _ in range(100):
        medium.request("host", bytes(4096), 0)
    assert medium.idle_at() == BUFFER


def test_a_gateway_serves_one_request_at_a_time_and_waits_for_a_dead_device():
    medium = NetworkMedium(lambda peer, data: [Reply(1, data.strip(b"?"), 5 if peer == "a" else 1)])
    for now, (peer, data) in enumerate([("a", b"?"), ("b", b"x"), ("c", b"y")]):
        medium.request(peer, data, now)
    assert arrivals(medium) == [(6, "b", b"x"), (7, "c", b"y")]


READ = crc(bytes.fromhex("01 04 0000 0002"))


@pytest.mark.posix
@pytest.mark.parametrize("speed", [1, 10])
def test_a_bench_takes_the_time_of_the_wire_at_its_speed(speed):
    slow = {"devices.daq.baud": 50 * 12 // speed, "simulation.turnaround": 0.1 * speed}
    with (
        Bench(load_plant("heater_mixer", slow), speed=speed) as bench,
        serial.Serial(bench.places["daq"], timeout=60) as port,
    ):
        began = time.monotonic()
        port.write(READ)
        reply = port.read(9)
        held_up = 0.03  # by which a busy computer may date the request earlier
        assert time.monotonic() - began > (8 + 9) * 10 / 600 + 0.1 - held_up
        assert crc(reply[:-2]) == reply


@pytest.mark.slow  # seconds on the real clock, at 50 baud
@pytest.mark.posix
def test_a_request_during_a_reply_destroys_it_on_a_bench():
    with (
        Bench(load_plant("heater_mixer", {"devices.daq.baud": 50})) as bench,
        serial.Serial(bench.places["daq"], timeout=60) as port,
    ):
        port.write(READ)
        reply = port.read(1)
        port.write(READ)
        reply += port.read(8)
        assert crc(reply[:-2]) != reply


@pytest.mark.slow  # two boots on the real clock
@pytest.mark.skipif(sys.platform != "linux", reason="needs inotify")
@pytest.mark.posix
def test_a_board_is_deaf_for_a_while_each_time_that_its_port_is_opened():
    with Bench(load_plant("tclab", {"simulation.boot": 1.0})) as bench:
        for _ in range(2):
            began = time.monotonic()
            with serial.Serial(bench.places["board"], timeout=0.05) as port:
                wait_for(lambda: port.write(b"VER\n") and b"TCLab" in port.readline())
            assert time.monotonic() - began > 0.5


def test_a_tcp_device_closes_a_connection_that_is_not_used():
    tanks = load_plant("quadruple_tank", {"simulation.idle_timeout": 0.1})
    with Bench(tanks, anywhere=True) as bench:
        address = ("127.0.0.1", bench.moved["devices.plc.port"])
        with socket.create_connection(address, timeout=60) as connection:
            assert connection.recv(1) == b""
