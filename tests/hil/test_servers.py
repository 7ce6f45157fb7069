"""The service on a simulated heater-mixer, through a real MQTT broker and a real OPC UA server."""

import signal
import threading
from contextlib import closing
from statistics import fmean

import pytest

import softsense
from simulator.rig import SimulatedRig
from tests.plants import MIXER_CHANNELS
from tests.processes import SOFTSENSE, TOKEN, overrides, wait_for
from tests.servers import PASSWORD, Mosquitto, MqttBoard, Plc, needs_mosquitto, needs_node_opcua

pytestmark = pytest.mark.slow
SPEED = 40
SECRETS = {"SOFTSENSE_MQTT_PASSWORD": PASSWORD, "SOFTSENSE_OPCUA_PASSWORD": PASSWORD}


def simulated_mixer():
    steady = {"simulation.events": [], "simulation.inputs.I1": 45}
    return SimulatedRig(softsense.load_plant("heater_mixer", steady), SPEED, seed=1)


class OverMqtt:
    def __init__(self, lab):
        self.server, self.rig = Mosquitto(lab, secure=True), simulated_mixer()
        self._board = MqttBoard(
            self.server,
            state=lambda: self.rig.read(MIXER_CHANNELS),
            obey=lambda name, payload: self.rig.write(name, float(payload)),
            interval=0.4 / SPEED,
        )
        self.channels = {name: {"topic": "rig/state", "key": name} for name in MIXER_CHANNELS}
        self.channels["I1"]["write_topic"] = "rig/I1/set"

    def heater(self):
        return self.rig.read(["I1"])["I1"]

    def close(self):
        self._board.close()


class OverOpcUa:
    """The PLC keeps the heater's setting across a restart."""

    def __init__(self, lab):
        self.server = Plc(lab, {name: {"value": 45} for name in MIXER_CHANNELS}, secure=True)
        self.rig, self._stop, self._lock = simulated_mixer(), threading.Event(), threading.Lock()
        self.channels = {name: {"node": f"ns=2;s={name}"} for name in MIXER_CHANNELS}
        self._thread = threading.Thread(target=self._feed)
        self._thread.start()

    def heater(self):
        setting = self.server.setup["variables"]["I1"]
        with self._lock:
            setting["value"] = (self.server.written("I1") or [setting["value"]])[-1]
            return setting["value"]

    def close(self):
        self._stop.set()
        self._thread.join()
        self.server.kill()

    def _feed(self):
        while not self._stop.wait(0.4 / SPEED):
            self.rig.write("I1", self.heater())
            self.server.feed(values=self.rig.read(["I2", "h2", "T2"]))


@pytest.fixture(
    params=[
        pytest.param(OverMqtt, marks=needs_mosquitto),
        pytest.param(OverOpcUa, marks=needs_node_opcua),
    ]
)
def mixer(request, lab):
    with closing(request.param(lab)) as made:
        yield made


def serve(lab, mixer, **heater_keys):
    mixer.channels["I1"] |= {"writable": True} | heater_keys
    device = mixer.server.keys | {"channels": mixer.channels, "timeout": 2}
    flags = overrides({"devices.daq": device})
    service = lab.serve("heater_mixer", "--speed", SPEED, *flags, env=SECRETS)
    service.until(lambda estimate: estimate["quality"] == "good")
    return service


def test_beta_is_found_with_the_server_restarted_half_way(lab, mixer):
    service = serve(lab, mixer)

    def good_estimates(after):
        return [e for e in service.history(after=after) if e["quality"] == "good"]

    wait_for(lambda: len(good_estimates(0)) >= 400)
    mixer.server.kill()
    outage = service.until(lambda estimate: estimate["quality"] == "coasting")
    assert outage["held"] == ["I1", "I2"]
    mixer.server.start()
    wait_for(lambda: len(good_estimates(outage["seq"])) >= 400)
    # Which estimate comes last is up to the scheduler, and one in a hundred is 3 sd off.
    beta = fmean(e["values"]["beta"]["value"] for e in good_estimates(outage["seq"])[-200:])
    print(f"beta = {beta:.4f}")
    assert beta == pytest.approx(0.9, abs=0.02)
    assert service.stop() == 0


def test_the_heater_goes_off_after_an_outage_a_stop_and_a_kill(lab, mixer):
    def heat(service):
        with softsense.connect(service.url, TOKEN) as rig:
            assert (rig.write({"I1": 80}), mixer.heater()) == ({"I1": 80}, 80)

    service = serve(lab, mixer, safe_after=3)
    heat(service)
    mixer.server.kill()
    with pytest.raises(softsense.NotConfirmed), softsense.connect(service.url, TOKEN) as rig:
        rig.write({"I1": 70})
    wait_for(lambda: service.health()["safe_values_owed"])
    mixer.server.start()
    wait_for(lambda: mixer.heater() == 0 and not service.health()["safe_values_owed"])
    service.stop()

    service = serve(lab, mixer, safe_after=600)
    heat(service)
    assert (service.stop(), mixer.heater()) == (0, 0)

    service = serve(lab, mixer)
    heat(service)
    service.stop(signal.SIGKILL, group=True)
    assert mixer.heater() == 80
    stored = b"".join(path.read_bytes() for path in lab.folder.glob("data/**/*") if path.is_file())
    assert PASSWORD.encode() not in stored
    make_safe = lab.start([*SOFTSENSE, "make-safe", "--data-dir", "data"], env=SECRETS)
    assert (make_safe.popen.wait(60), mixer.heater()) == (0, 0)
