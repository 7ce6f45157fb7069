"""docs/adding-a-driver.md, followed on a copy of the source; and what else the page promises."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import closing
from typing import Literal

import pytest

from drivers import registry
from drivers.interface import DeviceSettings
from drivers.wiring import Wiring
from plant_configs.schema.devices import Channel, Channels, Timeout
from plant_configs.schema.starter import starter_text
from softsense import Bench, InputError, probe
from tests.plants import plant
from tests.processes import ENVIRONMENT, KILL, ROOT, SOFTSENSE, wait_for

PACKAGES = ("plant_configs", "estimators", "drivers", "simulator", "service", "softsense")
EDIT_AND_SAVE = """
import softsense
plant = softsense.load_plant("bath.toml", ["devices.board.channels.heater.safe=20", "period=0.05"])
assert plant.devices["board"].channels["T"].file == "temperature"
assert softsense.analyse(plant).observable
softsense.save_plant(plant, "saved.toml", like="bath.toml")
"""


def follow_the_page(folder):
    """Gives the environment in which `softsense` is the changed copy."""
    page = (ROOT / "docs/adding-a-driver.md").read_text("utf-8")
    code, line, device = re.findall(r"(?ms)^```\w*\n(.*?)^```", page)
    source = folder / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package)
    (source / re.search(r"Save this as `(.*?)`", page)[1]).write_text(code)
    table = source / re.search(r"to the table in `(.*?)`", page)[1]
    table.write_text(table.read_text().replace(" = {\n", " = {\n" + line, 1))
    without_device = re.sub(r"(?ms)^\[devices\..*?(?=^\[|\Z)", "", starter_text("bath"))
    (folder / "bath.toml").write_text(without_device + device)
    (folder / "readings").mkdir()
    (folder / "readings/temperature").write_text("20500\n")
    (folder / "readings/pwm").write_text("0\n")
    return {"PYTHONPATH": str(source)}


def test_the_driver_of_the_page_probes_runs_and_is_made_safe_after_a_kill(lab, tmp_path):
    env, pwm = follow_the_page(tmp_path), tmp_path / "readings/pwm"

    def run(*command, cwd=tmp_path, status=0):
        done = subprocess.run(
            command, cwd=cwd, env=ENVIRONMENT | env, capture_output=True, text=True, check=False
        )
        assert done.returncode == status, done.stderr
        return done

    misspelt = run(*SOFTSENSE, "probe", "bath.toml", "--set", "devices.board.foldr=x", status=2)
    assert misspelt.stderr == (
        "bath.toml: devices.board.foldr: unknown key 'foldr'; did you mean 'folder'?\n"
    )
    channels = json.loads(run(*SOFTSENSE, "probe", "bath.toml", "--json").stdout)["channels"]
    assert {name: each["value"] for name, each in channels.items()} == {"T": 20.5, "heater": 0}

    run(sys.executable, "-c", EDIT_AND_SAVE)
    service = lab.serve("saved.toml", env=env)
    wait_for(lambda: service.http.get(f"{service.route}/estimate").status_code == 200)
    service.until(lambda estimate: abs(estimate["values"]["T"]["value"] - 20.5) < 0.1)
    assert service.put(heater=40).status_code == 200
    service.stop(KILL, group=True)
    assert float(pwm.read_text()) == pytest.approx(0.4 * 255)

    run(*SOFTSENSE, "make-safe", "--data-dir", "../data", cwd=tmp_path / "source")
    assert float(pwm.read_text()) == pytest.approx(0.2 * 255)


class Client:
    closed = False

    def close(self):
        self.closed = True


class Topic(Channel):
    topic: str


class Broker(DeviceSettings):
    libraries = {"no_such_module": "some-package"}

    driver: Literal["broker"]
    url: str
    timeout: Timeout = 1.0
    channels: Channels[Topic]

    @property
    def endpoint(self):
        return self.url

    def make_driver(self, connections):
        return connections.share(self, Client)


@pytest.fixture
def on_a_broker(monkeypatch):
    monkeypatch.setitem(registry._CLASSES, "broker", f"{__name__}:Broker")

    def device(url, name):
        return {"driver": "broker", "url": url, "channels": {name: {"topic": name}}}

    return lambda *urls: plant(
        overrides={"devices": {n: device(url, n) for n, url in zip("xu", urls, strict=True)}}
    )


def test_a_plant_loads_without_its_library_and_probe_says_what_to_install(on_a_broker):
    with pytest.raises(InputError, match=r"devices\.x\.driver: broker needs some-package"):
        probe(on_a_broker("a", "a"))


def test_the_simulator_refuses_a_driver_that_it_does_not_know(on_a_broker):
    with pytest.raises(InputError, match="the simulator cannot stand in for broker"):
        Bench(on_a_broker("a", "a"))


@pytest.mark.parametrize(("urls", "shared"), [("aa", True), ("ab", False)])
def test_devices_with_one_endpoint_share_a_client_that_is_closed(on_a_broker, urls, shared):
    with closing(Wiring()) as wiring:
        first, second = map(wiring.driver, on_a_broker(*urls).devices.values())
    assert (first is second, first.closed, second.closed) == (shared, True, True)


def test_a_drivers_own_channel_keys_tell_one_output_from_another():
    assert Topic(topic="a").overlaps(Topic(topic="a", scale=2))
    assert not Topic(topic="a").overlaps(Topic(topic="b"))


def test_loading_a_plant_imports_no_protocol_library():
    code = (
        "import sys; from softsense import load_plant as load; load('heater_mixer'); load('tclab');"
        "assert not {'pymodbus', 'serial'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, check=True)
