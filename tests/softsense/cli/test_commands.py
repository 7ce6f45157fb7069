import csv
import json
import os
import threading

import pytest

import softsense
from tests.processes import ROOT


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_simulated_log_replays_row_for_row(lab):
    lab.command("sim", "heater_mixer", "--duration", 900, "--seed", 1, "--out", "log.csv")
    summary = json.loads(
        lab.command("replay", "heater_mixer", "log.csv", "--out", "out.csv", "--json").stdout
    )
    log, out = rows(lab.folder / "log.csv"), rows(lab.folder / "out.csv")
    names = ["T1", "h2", "T2", "beta", "heat_lost"]
    assert list(out[0]) == ["time", *(name + ending for name in names for ending in ("", "_sd"))]
    assert [row["time"] for row in out] == [row["time"] for row in log]
    assert float(out[-1]["beta"]) == pytest.approx(float(log[-1]["beta_true"]), abs=0.03)
    assert summary["rows"] == 901


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("check heater_mixr", "did you mean 'heater_mixer'?"),
        (
            "check tclab --set states.H1.sd=-1",
            "tclab: states.H1.sd: expected a number of at least 0",
        ),
        ("check tclab --set period", "write it as dotted.key=value"),
        ("replay tclab absent.csv", "absent.csv: cannot be read"),
        ("replay tclab log.csv --hide T3", "unknown measurement 'T3'"),
        ("replay tclab log.csv --out log.csv", "is also being read"),
        ("replay heater_mixer log.csv", "no column for I1"),
        ("sim tclab --out x.csv", "needs --duration"),
        ("run tclab --speed 0", "--speed: expected"),
        (
            (
                "run tclab --set estimator.kind=kf --set states.H2.rate=1/H1 "
                "--set estimator.operating_point.H1=0"
            ),
            "no finite slope at the operating point",
        ),
        ("run tclab tclab", "2 plants have it"),
        ("run tclab --influx-url http://me:hunter2@localhost:1", "put secrets in"),
        ("export log.csv --out x.csv", "is no journal"),
    ],
)
@pytest.mark.slow
def test_wrong_input_gets_a_message_and_status_2(lab, arguments, message):
    (lab.folder / "log.csv").write_text("time,Q1,Q2,T1,T2\n0,0,0,21,21\n")
    done = lab.command(*arguments.split(), status=2)
    assert message in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.slow
def test_the_starter_is_observable_and_says_why_not_with_its_heater_off(lab):
    lab.command("new", "bath.toml")
    assert json.loads(lab.command("check", "bath.toml", "--json").stdout)["observable"]
    cold = lab.command("check", "bath.toml", "--set", "inputs.heater.nominal=0").stdout
    assert "cannot settle UA" in cold
    assert "heater at 0" in cold


@pytest.mark.posix
def test_a_log_may_come_through_a_named_pipe(lab):
    os.mkfifo(pipe := lab.folder / "log.csv")
    text = "time,x\n" + "".join(f"{k},1\n" for k in range(50_000))
    threading.Thread(target=pipe.write_text, args=[text], daemon=True).start()
    assert json.loads(lab.command("inspect", pipe, "--json").stdout)["rows"] == 50_000


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(softsense, name)) for name in softsense.__all__)


def test_a_hidden_sensor_is_scored_through_its_equation():
    tanks = softsense.load_plant(
        "quadruple_tank", {"measurements.volts": {"equals": "h3 / 2", "noise": 0.01}}
    )
    result = softsense.replay(tanks, softsense.simulate(tanks, 500, 0), hide=["volts"])
    assert result.scores["volts"].rmse == pytest.approx(result.scores["h3_true"].rmse / 2, rel=0.1)
    assert "volts" not in "".join(result.columns())


def test_the_shipped_tclab_finds_a_hidden_sensor_on_a_real_board(lab, rig_data):
    done = lab.command(
        "replay", "tclab", rig_data / "tclab/byu_mimo_3s.txt", "--hide", "T2", "--json"
    )
    assert json.loads(done.stdout)["hidden"]["T2"]["rmse"] < 1.0


@pytest.mark.slow
def test_tank_3_of_a_real_rig_is_found_from_the_lower_levels(rig_data):
    plant = softsense.load_plant(ROOT / "tests/compatibility/usp_quadruple_tank_format_1.toml")
    log = rig_data / "quadruple_tank/usp_0716_14h16_steps.csv"
    assert softsense.replay(plant, log, hide=["h3", "h4"]).scores["h3"].rmse < 0.7
