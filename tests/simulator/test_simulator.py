import re
import subprocess

import numpy as np
import pytest
import serial

from drivers.wiring import Wiring
from softsense import Bench, InputError, load_plant, probe, simulate
from tests.plants import plant
from tests.processes import wait_for


def test_a_noise_free_plant_follows_its_closed_form():
    quiet = {"states.x.noise": 0, "simulation.inputs.u": 2, "simulation.parameters.tau": 5}
    log = simulate(plant(overrides=quiet), 30, 0)
    np.testing.assert_allclose(log["x_true"], 2 * (1 - np.exp(-log["time"] / 5)), atol=1e-7)


def test_noise_has_the_stated_size_whatever_the_period():
    log = simulate(plant(overrides={"states.x.rate": "0", "period": 0.25}), 2500, 0)
    assert np.std(np.diff(log["x_true"])) == pytest.approx(0.1 * 0.25**0.5, rel=0.03)
    assert np.std(log["x"] - log["x_true"]) == pytest.approx(0.1, rel=0.03)


def test_the_scenario_switches_inputs_and_changes_parameters_on_time():
    log = simulate(load_plant("heater_mixer"), 5000, 1)
    holds = np.diff(np.flatnonzero(np.diff(log["I1"])))
    assert set(log["I1"]) == {35, 55}
    assert 100 <= holds.min() < holds.max() <= 400
    assert list(log["beta_true"][2499:2501]) == [0.9, 0.7]


def test_a_seed_repeats_a_run():
    runs = [simulate(load_plant("tclab"), 50, seed)["T1"] for seed in (1, 1, 2)]
    assert list(runs[0]) == list(runs[1]) != list(runs[2])


def test_sensor_faults_show_in_a_log():
    events = [
        {"at": 10, "fault": "spike", "on": "x", "size": 5, "every": 100},
        {"at": 20, "fault": "open", "on": "x", "duration": 3},
        {"at": 30, "fault": "drift", "on": "x", "size": 0.5, "duration": 3},
    ]
    log = simulate(
        plant(overrides={"simulation.events": events, "measurements.x.noise": 1e-9}), 120, 0
    )
    error = np.round(log["x"] - log["x_true"], 6)
    expected = {10: "5.0", 110: "5.0", 20: "nan", 21: "nan", 22: "nan", 31: "0.5", 32: "1.0"}
    assert {k: str(error[k]) for k in np.flatnonzero(error)} == expected


@pytest.mark.filterwarnings("ignore")
def test_a_plant_that_blows_up_says_so():
    with pytest.raises(InputError, match="no finite solution"):
        simulate(plant(overrides={"states.x.rate": "1 + x^2"}), 10, 0)


def mbpoll(*arguments):
    done = subprocess.run(
        ["mbpoll", "-1", "-0", "-o", "5", *map(str, arguments)],
        capture_output=True,
        text=True,
        check=True,
    )
    return [float(word) for word in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)]


@pytest.mark.needs("mbpoll")
def test_mbpoll_reads_and_writes_the_heater_mixer_over_rtu():
    still = {"measurements.T2.noise": 1e-9, "measurements.h2.noise": 1e-9}
    heater = load_plant("heater_mixer", still | {"simulation.inputs": {"I1": 25, "I2": 50}})
    with Bench(heater, speed=1e-9) as bench:
        line = ["-m", "rtu", "-b", 9600, "-P", "none", bench.places["daq"]]
        # 314.3 K is 41.15 C; 0.357 m of 0.6 is 13.52 mA.
        assert mbpoll("-t", 3, "-r", 0, "-c", 2, *line) == [4115, 13_520]
        assert mbpoll("-t", 4, "-r", 0, "-c", 2, *line) == [8000, 12_000]
        mbpoll("-t", 4, "-r", 0, *line, 16_000)
        assert bench.rig.truth()[1]["I1"] == pytest.approx(75)


@pytest.mark.needs("mbpoll")
def test_mbpoll_reads_the_tanks_over_tcp():
    as_float = {"table": "input", "address": 4, "type": "float32"}
    changes = {"measurements.h1.noise": 1e-9, "measurements.h2.noise": 1e-9}
    tanks = load_plant("quadruple_tank", changes | {"devices.plc.channels.h2": as_float})
    with Bench(tanks, speed=1e-9, anywhere=True) as bench:
        address = ["-p", bench.moved["devices.plc.port"], "127.0.0.1"]
        assert mbpoll("-t", 3, "-r", 0, *address) == [5750]  # 11.5 cm at 500 mV/cm
        assert mbpoll("-t", "3:float", "-B", "-r", 4, *address) == [13.4]
        with pytest.raises(subprocess.CalledProcessError):
            mbpoll("-t", 3, "-r", 2, *address)


@pytest.mark.posix
def test_the_simulated_tclab_has_the_firmwares_manners():
    with (
        Bench(load_plant("tclab", {"simulation.boot": 0})) as bench,
        serial.Serial(bench.places["board"], timeout=60) as port,
    ):

        def ask(command):
            port.write(command)
            return port.read_until(b"\r\n")

        assert b"TCLab" in ask(b"VER\r")
        assert 19 < float(ask(b"T1\n")) < 25
        assert [float(ask(c)) for c in (b"Q1 50\n", b"Q2 120\n", b"R1\n", b"Q1\n")] == [
            50,
            100,
            50,
            0,
        ]
        assert float(ask(b"WHAT\nR2\n")) == 0


@pytest.mark.parametrize("port", ["/dev/ttyUSB0", "socket://127.0.0.1:1"])
@pytest.mark.parametrize("way", [[{"key": "x"}, {"key": "u"}], [{"column": 2}, {"column": 0}]])
def test_a_streaming_board_is_simulated(port, way):
    board = {
        "driver": "serial-line",
        "port": port,
        "timeout": 30,
        "channels": dict(zip("xu", way, strict=True)),
    }
    lag = plant(overrides={"devices.board": board, "simulation.inputs.u": 7, "period": 0.02})
    with Bench(lag, anywhere=True) as bench:
        assert [(r.name, r.status) for r in probe(bench.wired_plant)] == [("x", "ok"), ("u", "ok")]
        wiring = Wiring()
        driver = wiring.driver(bench.wired_plant.devices["board"])
        wait_for(lambda: driver.read()["u"].value == 7)
        wiring.close()
