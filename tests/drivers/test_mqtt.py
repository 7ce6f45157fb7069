"""The MQTT driver against mosquitto."""

import json
import os
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest

from drivers.interface import DeviceError
from drivers.mqtt import Mqtt
from drivers.wiring import Wiring
from softsense import InputError, probe
from tests.plants import plant
from tests.processes import wait_for
from tests.servers import PASSWORD, Mosquitto, MqttBoard, needs_mosquitto

pytestmark = needs_mosquitto
HEATER = {"topic": "rig/state", "key": "u", "write_topic": "rig/u/set", "writable": True}


@pytest.fixture
def broker(lab):
    return Mosquitto(lab)


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def connected(cleanup):
    """Gives a driver that has subscribed, and whose reads no longer wait."""

    def connect(broker, timeout=0.5, keys=None, **channels):
        channels["mark"] = {"topic": "mark"}
        table = broker.keys | {"timeout": timeout, "channels": channels} | (keys or {})
        driver = cleanup.enter_context(closing(Wiring())).driver(Mqtt.model_validate(table))
        wait_for(lambda: broker.publish("mark", "1") or driver.read()["mark"].value)
        return driver

    return connect


@pytest.fixture
def board(broker, cleanup):
    """A heater that takes whole numbers up to 90."""
    state = {"u": 0}

    def obey(name, payload):
        state[name] = min(int(float(payload)), 90)

    made = cleanup.enter_context(closing(MqttBoard(broker, lambda: state, obey, interval=0.05)))
    made.state = state
    return made


def heard(broker, driver, topic, payload, **options):
    """The channel `x` once that message has surely arrived, as a later one has."""
    broker.publish(topic, payload, **options)
    broker.publish("mark", "2")
    seen = []
    wait_for(lambda: seen.append(driver.read()) or seen[-1]["mark"].value == 2)
    readings = [each["x"] for each in seen]
    return next((each for each in readings if each.status != "unread"), readings[-1])


def test_payloads(broker, connected):
    plain = connected(broker, 2, x={"topic": "T", "scale": 2, "missing": [-127]})
    for payload, status, value in [
        (" 21.5\r\n", "ok", 43),
        ("21.5\0", "ok", 43),
        ('"21.5"', "ok", 43),
        ("ON", "ok", 2),
        ("false", "ok", 0),
        ("-127.00", "missing", None),
        ("nan", "failed", None),
        ("21,5", "failed", None),
        ("offline", "failed", None),
        ('{"T": 21.5}', "failed", None),
    ]:
        reading = heard(broker, plain, "T", payload)
        assert (reading.status, reading.value) == (status, value), payload


@pytest.mark.slow
def test_fields_of_json(broker, connected):
    keyed = connected(broker, 2, x={"topic": "J", "key": "probe.T.1"})
    for payload, status, value in [
        ('{"probe": {"T": [1, 21.5]}}', "ok", 21.5),
        ('{"probe.T.1": "21.5"}', "ok", 21.5),
        ('{"probe": {"T": [1, true]}}', "ok", 1),
        ('{"probe": {"T": [1, null]}}', "failed", None),
        ('{"probe": {"T": [1, [2]]}}', "failed", None),
        ('{"probe": {"T": [1, 1%s]}}' % ("0" * 400), "failed", None),
        ('{"probe": 7}', "unread", None),
        ("21.5", "unread", None),
        ("{", "unread", None),
        ("[" * 60_000, "unread", None),
        ('{"probe.T.1": 1, "more": "%s"}' % ("x" * 70_000), "unread", None),
        ("", "unread", None),
    ]:
        reading = heard(broker, keyed, "J", payload)
        assert (reading.status, reading.value) == (status, value), payload[:50]


def test_a_retained_message_is_no_reading_and_a_live_one_is_given_once(broker, connected):
    broker.publish("T", "19", retain=True)
    table = broker.keys | {"timeout": 0.3, "channels": {"x": {"topic": "T"}}}
    (report,) = probe(plant(overrides={"devices.esp": table}))
    assert (report.status, report.value) == ("unread", None)

    driver = connected(broker, 2, x={"topic": "T"})
    assert "only a retained one" in driver.read()["x"].problem
    assert heard(broker, driver, "T", "20", retain=True).value == 20
    assert driver.read()["x"].status == "unread"


@pytest.mark.slow
def test_a_message_with_an_old_stamp_is_no_reading(broker, connected):
    driver = connected(broker, 5, x={"topic": "J", "key": "T", "time_key": "at"})

    def stamped(at):
        return heard(broker, driver, "J", json.dumps({"T": 20, "at": at}))

    assert stamped(time.time()).value == stamped(1000 * time.time()).value == 20
    assert stamped(time.strftime("%Y-%m-%dT%H:%M:%S")).value == 20
    assert " s ago" in stamped(time.time() - 600).problem
    assert " s ahead" in stamped(time.time() + 3600).problem
    for unreadable in ("soon", None, 10**400, float("nan")):
        assert stamped(unreadable).status == "unread"


class SlowLink:
    """Passes bytes between a client and the broker, but holds them while `flowing` is clear."""

    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port, self.flowing = self._listener.getsockname()[1], threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.flowing.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection(("127.0.0.1", self._port))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with source, suppress(OSError):
            while data := source.recv(4096):
                self.flowing.wait()
                sink.sendall(data)


@pytest.mark.slow
def test_a_message_that_the_network_held_up_is_no_reading(broker, connected, cleanup):
    link = cleanup.enter_context(closing(SlowLink(broker.port)))
    driver = connected(broker, 1, {"port": link.port}, x={"topic": "T"})
    link.flowing.clear()
    broker.publish("T", "19")
    wait_for(lambda: "no answer from the broker" in driver.read()["x"].problem)
    link.flowing.set()
    seen = []
    wait_for(
        lambda: broker.publish("mark", "1") or seen.append(driver.read()) or seen[-1]["mark"].value
    )
    assert {readings["x"].status for readings in seen} == {"unread"}


def test_only_the_device_confirms_a_write(broker, board, connected):
    driver = connected(broker, 1, u=HEATER)
    assert (driver.write("u", 12.5), board.state["u"]) == (12.5, 12)
    with pytest.raises(DeviceError, match=r"'100' was published, but .* shows 90"):
        driver.write("u", 100)
    assert (driver.write("u", -0.0), board.state["u"]) == (0, 0)
    assert board.commands == ["12.5", "100", "0"]


@pytest.mark.slow
def test_a_command_to_an_absent_device_fails_and_is_not_kept_for_it(broker, connected):
    session = broker.command("mosquitto_sub", "-t", "rig/u/set", "-q", 1, "-c", "-i", "esp")
    assert os.spawnvp(os.P_WAIT, session[0], [*session, "-E"]) == 0
    broker.publish("rig/state", '{"u": 80}', retain=True)
    with pytest.raises(DeviceError, match="no new message on 'rig/state'"):
        connected(broker, u=HEATER).write("u", 80)
    broker.publish("rig/u/set", "later")
    with os.popen(" ".join([*session, "-C", "1"])) as first_message:
        assert first_message.read() == "later\n"


@pytest.mark.slow
@pytest.mark.parametrize("outage", ["killed", "frozen"])
def test_reads_and_writes_recover_and_no_old_command_follows(broker, board, connected, outage):
    driver = connected(broker, 1, u=HEATER)
    broker.kill() if outage == "killed" else broker.process.popen.send_signal(signal.SIGSTOP)
    with pytest.raises(DeviceError):
        driver.write("u", 80)
    assert f"127.0.0.1:{broker.port}: " in driver.read()["u"].problem
    broker.start() if outage == "killed" else broker.process.popen.send_signal(signal.SIGCONT)

    def written():
        with suppress(DeviceError):
            return driver.write("u", 5) == 5

    wait_for(written)
    wait_for(lambda: driver.read()["u"].value == 5)
    assert set(board.commands[board.commands.index("5") :]) == {"5"}


@pytest.mark.slow
def test_login_and_tls(lab, cleanup, monkeypatch):
    broker = Mosquitto(lab, secure=True)
    cleanup.enter_context(closing(MqttBoard(broker, lambda: {"x": 0.5}, None, interval=0.05)))

    def probed(*without, **keys):
        table = {key: value for key, value in broker.keys.items() if key not in without}
        table |= keys | {"channels": {"x": {"topic": "rig/state", "key": "x"}}}
        (report,) = probe(plant(overrides={"devices.esp": table}))
        return report.value or report.problem

    with pytest.raises(InputError, match="username: needs its password in SOFTSENSE_MQTT_PASSWORD"):
        probed()
    monkeypatch.setenv("SOFTSENSE_MQTT_PASSWORD", "wrong")
    assert "Not authorized; check username and password" in probed()
    monkeypatch.setenv("SOFTSENSE_BENCH_PASSWORD", PASSWORD)
    assert probed(password_variable="SOFTSENSE_BENCH_PASSWORD") == 0.5
    monkeypatch.setenv("SOFTSENSE_MQTT_PASSWORD", PASSWORD)
    assert "its certificate is not trusted" in probed("ca_file")
    assert "its certificate is not trusted (Hostname mismatch" in probed(host="localhost")
    assert "`tls`" in probed("tls", "ca_file", "cert_file", "key_file")
    assert "`tls`" in probed("cert_file", "key_file")
    assert "the certificates" in probed(ca_file=broker.keys["key_file"])
    with pytest.raises(InputError, match=r"ca_file: .* is no file"):
        probed(ca_file="nowhere.pem")


@pytest.mark.parametrize(
    ("keys", "channel", "words"),
    [
        ({}, {"topic": "rig/#"}, "topic: name one topic"),
        ({}, {"topic": "u", "writable": True}, "write_topic: missing"),
        ({}, {"topic": "u", "writable": True, "write_topic": "u"}, "our own command would pass"),
        ({}, HEATER | {"write": "on"}, "write: must hold {value}"),
        ({"ca_file": "ca.pem"}, HEATER, "tls: must be true"),
        ({"password": "secret"}, HEATER, "unknown key 'password'"),
        ({"username": "a", "password_variable": "SOFTSENSE_TOKEN"}, HEATER, "password_variable: "),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, channel, words):
    table = {"driver": "mqtt", "host": "127.0.0.1", "channels": {"u": channel}} | keys
    with pytest.raises(InputError) as refusal:
        plant(overrides={"devices.esp": table})
    assert words in str(refusal.value)
    assert "secret" not in str(refusal.value)
