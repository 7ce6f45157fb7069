"""The OPC UA driver against node-opcua."""

import signal
import subprocess
from contextlib import ExitStack, closing, suppress

import pytest

from drivers.interface import DeviceError
from drivers.opcua import OpcUa
from drivers.wiring import Wiring
from softsense import InputError, probe
from tests.plants import plant
from tests.processes import Lab, wait_for
from tests.servers import PASSWORD, Plc, certify_for_opcua, needs_node_opcua

VARIABLES = {
    "T": {"value": 21.5},
    "power": {"type": "Float"},
    "counts": {"type": "Int16"},
    "relay": {"type": "Boolean", "value": False},
    "pulse": {"type": "Duration"},
    "label": {"type": "String", "value": "21.5"},
    "locked": {"writes": "forbidden"},
    "overruled": {"writes": "ignored", "value": 80},
    "blind": {"writes": "unreadable"},
}


def with_server(test):
    return pytest.mark.slow(needs_node_opcua(test))


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    with closing(Lab(tmp_path_factory.mktemp("plc"))) as lab:
        yield Plc(lab, VARIABLES)


@pytest.fixture
def driver_of():
    def make(plc, keys=None, **channels):
        named = {name: {"node": f"ns=2;s={name}"} | more for name, more in channels.items()}
        device = OpcUa.model_validate(plc.keys | {"channels": named} | (keys or {}))
        return cleanup.enter_context(closing(Wiring())).driver(device)

    with ExitStack() as cleanup:
        yield make


@with_server
def test_a_channel_that_is_wrong_costs_no_other(plc, driver_of):
    plc.set(T=21.5, counts=-404, relay=True)
    elsewhere = {"node": "nsu=urn:other;s=T"}
    channels = {"T": {}, "counts": {"scale": 0.1}, "relay": {}, "label": {}, "typo": {}}
    readings = driver_of(plc, **channels, elsewhere=elsewhere).read()
    values = [reading.value for reading in readings.values()]
    assert values == [21.5, pytest.approx(-40.4), 1, None, None, None]
    assert "'21.5' is not a number" in readings["label"].problem
    assert "BadNodeIdUnknown" in readings["typo"].problem


@with_server
@pytest.mark.parametrize(
    "status", ["BadSensorFailure", "BadNoCommunication", "UncertainLastUsableValue", "Uncertain"]
)
def test_only_a_good_status_is_a_reading(plc, driver_of, status):
    driver = driver_of(plc, T={})
    plc.set(T=30, status=status)
    reading = driver.read()["T"]
    assert (reading.status, reading.value, reading.raw) == ("failed", None, status)
    plc.set(T=31, status="GoodLocalOverride")
    assert driver.read()["T"].value == 31


@with_server
def test_max_age_refuses_a_good_value_with_an_old_stamp(plc, driver_of):
    driver = driver_of(plc, T={"max_age": 100})
    plc.set(T=30, age=600)
    assert driver.read()["T"].status == "unread"
    plc.set(T=31, age=1)
    assert driver.read()["T"].value == 31


@with_server
def test_a_write_has_the_type_of_its_variable(plc, driver_of):
    driver = driver_of(plc, power={}, counts={"scale": 0.1}, relay={}, pulse={}, blind={})
    for name, value, carried, arrived in [
        ("power", 40.5, 40.5, 40.5),
        ("counts", -12.34, -12.3, -123),
        ("relay", 1, 1, True),
        ("relay", 0, 0, False),
        ("pulse", 7, 7, 7),
        ("blind", 3, 3, 3),
    ]:
        assert driver.write(name, value) == pytest.approx(carried)
        assert repr(plc.written(name)[-1]) == repr(arrived)


@with_server
@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("locked", 1, "refuses 1: BadNotWritable"),
        ("overruled", 0, "took 0, but it reads 80"),
        ("counts", 40_000, "does not fit the Int16"),
        ("label", 1, "holds no number"),
        ("typo", 1, "BadNodeIdUnknown"),
    ],
)
def test_a_write_that_did_not_take_is_an_error(plc, driver_of, name, value, words):
    with pytest.raises(DeviceError, match=words):
        driver_of(plc, {"timeout": 2}, **{name: {}}).write(name, value)


@with_server
def test_it_recovers_from_a_frozen_server_and_follows_a_renumbered_namespace(lab, driver_of):
    plc = Plc(lab, VARIABLES)
    driver = driver_of(plc, {"timeout": 1}, power={"node": "nsu=urn:test:rig;s=power"})

    def written(value):
        with suppress(DeviceError):
            return driver.write("power", value) == value

    wait_for(lambda: written(10))
    plc.process.popen.send_signal(signal.SIGSTOP)
    assert not written(80)
    assert "no answer in time" in driver.read()["power"].problem
    plc.process.popen.send_signal(signal.SIGCONT)
    wait_for(lambda: written(5))
    assert driver.read()["power"].value == plc.written("power")[-1] == 5

    plc.kill()
    assert driver.read()["power"].status == "unread"
    plc.setup["namespaces"].insert(0, "urn:test:added")
    plc.start()
    wait_for(lambda: written(6))
    assert set(plc.written("power")) == {6}


@with_server
def test_login_and_encryption(lab, monkeypatch):
    plc = Plc(lab, VARIABLES, secure=True)
    certify_for_opcua(lab.folder, "stranger")
    as_der = ["openssl", "x509", "-in", "plc.pem", "-outform", "der", "-out", "plc.crt"]
    subprocess.run(as_der, cwd=lab.folder, check=True)
    monkeypatch.chdir(lab.folder)

    def probed(*without, **keys):
        table = {key: value for key, value in plc.keys.items() if key not in without}
        table |= keys | {"channels": {"x": {"node": "ns=2;s=T"}}}
        (report,) = probe(plant(overrides={"devices.plc": table}))
        return report.value or report.problem

    monkeypatch.setenv("SOFTSENSE_OPCUA_PASSWORD", "wrong")
    assert "check username and password" in probed()
    monkeypatch.setenv("SOFTSENSE_OPCUA_PASSWORD", PASSWORD)
    for policy in ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"):
        assert probed(security=policy, server_cert_file="plc.crt") == 21.5
    assert "check username and password" in probed("username")
    assert "the other's certificate" in probed(server_cert_file="stranger.pem")
    assert "the other's certificate" in probed(cert_file="stranger.pem", key_file="stranger.key")
    assert "cert_file: expected a certificate" in probed(cert_file="client.key")
    assert "`security`" in probed("security", "cert_file", "key_file", "server_cert_file")


@pytest.mark.parametrize(
    ("keys", "node", "words"),
    [
        ({}, "Tank.T", "is no node id"),
        ({}, "ns=2;i=seven", "is no node id"),
        ({"url": "http://127.0.0.1"}, "i=1", "url: write it as opc.tcp://"),
        ({"url": "opc.tcp://127.0.0.1:port"}, "i=1", "url: write it as opc.tcp://"),
        ({"url": "opc.tcp://me:secret@127.0.0.1"}, "i=1", "no name or password"),
        ({"security": "Basic256Sha256"}, "i=1", "cert_file: missing"),
        ({"server_cert_file": "plc.der"}, "i=1", "has no effect without security"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, node, words):
    table = {"driver": "opcua", "url": "opc.tcp://127.0.0.1", "channels": {"x": {"node": node}}}
    with pytest.raises(InputError) as refusal:
        plant(overrides={"devices.plc": table | keys})
    assert words in str(refusal.value)
    assert "secret" not in str(refusal.value)
