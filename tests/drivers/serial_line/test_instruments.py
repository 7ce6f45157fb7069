"""Instruments that are less talkative than an Arduino sketch, written from their manuals' facts."""

import pytest

from drivers.interface import DeviceError
from softsense import InputError, load_plant, probe
from tests.plants import plant
from tests.processes import wait_for
from tests.wire import FarEnd, values

VOLTAGE = {"ask": "VOLT?", "write": "VOLT {value}", "writable": True}


@pytest.fixture
def instrument(tmp_path):
    """Set its `reply`, which is given each piece of bytes that arrives."""

    def hear(data):
        end.heard.append(data.decode())
        end.send(end.reply(data.decode()).encode())

    end = FarEnd(tmp_path / "tty", hear, False)
    end.heard, end.table = [], {"driver": "serial-line", "port": str(end.link), "timeout": 0.5}
    yield end
    end.unplug()


class Supply:
    """It answers only questions, and ignores a voltage over 30."""

    def __init__(self, end="\n"):
        self.volts, self.end, self.mute = 0.0, end, False

    def __call__(self, data):
        reply = ""
        for command in data.splitlines():
            if command == "VOLT?" and not self.mute:
                reply += f"{self.volts:+.5E}{self.end}"
            elif command.startswith("VOLT ") and float(command[5:]) <= 30:
                self.volts = float(command[5:])
        return reply


@pytest.mark.parametrize("keys", [{}, {"acknowledge": False}], ids=["found out", "declared"])
def test_a_write_that_gets_no_answer_is_confirmed_by_reading_back(instrument, connect, keys):
    supply = instrument.reply = Supply()
    driver = connect(instrument.table | {"channels": {"V": VOLTAGE | keys}})
    assert (driver.write("V", 5), supply.volts) == (5, 5)
    with pytest.raises(DeviceError, match=r"'VOLT 40' was refused: '\+5\.0"):
        driver.write("V", 40)
    assert "".join(instrument.heard).split("\n")[:-1] == ["VOLT 5", "VOLT?", "VOLT 40", "VOLT?"]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"acknowledge": False}], ids=["found out", "declared"])
def test_a_silent_supply_is_switched_off_after_an_outage_with_no_poll(instrument, connect, keys):
    supply = instrument.reply = Supply()
    driver = connect(instrument.table | {"timeout": 0.2, "channels": {"V": VOLTAGE | keys}})
    supply.mute = True
    with pytest.raises(DeviceError, match="no answer"):
        driver.write("V", 5)
    supply.mute = False

    def switched_off():
        try:
            return driver.write("V", 0) == 0
        except DeviceError:
            return False

    wait_for(switched_off)
    assert supply.volts == 0


def test_an_objection_to_a_write_that_expects_no_answer_is_heard(instrument, connect):
    instrument.reply = lambda data: "5\n" if "?" in data else "ERR 4 interlock open\n"
    driver = connect(instrument.table | {"channels": {"V": VOLTAGE | {"acknowledge": False}}})
    with pytest.raises(DeviceError, match="interlock open"):
        driver.write("V", 5)


@pytest.mark.parametrize("end", ["", "\r\n"], ids=["nor have its replies", "but its replies do"])
def test_a_supply_whose_commands_have_no_line_end(instrument, connect, end):
    instrument.reply = Supply(end)
    channels = {"V": VOLTAGE | {"acknowledge": False}}
    driver = connect(instrument.table | {"newline": "", "timeout": 5, "channels": channels})
    assert driver.write("V", 12.5) == 12.5
    assert values(driver.read()) == {"V": 12.5}
    assert instrument.heard == ["VOLT 12.5", "VOLT?", "VOLT?"]


def old_tclab(data):
    """Firmware 1.01 repeats a heater's setting, and ignores what it does not know."""
    command, _, number = data.strip().partition(" ")
    if command in ("Q1", "Q2"):
        return f"{float(number):.2f}\r\n"
    return "23.81\r\n" if command in ("T1", "T2") else ""


def test_an_old_tclab_is_named_and_works_as_advised(instrument, connect):
    instrument.reply = old_tclab
    wired = {"port": str(instrument.link), "startup": 0, "timeout": 0.2}
    wired = {f"devices.board.{key}": value for key, value in wired.items()}
    assert "TCLab firmware 1.01 needs" in probe(load_plant("tclab", wired))[-1].problem

    for name in ("Q1", "Q2"):
        wired[f"devices.board.channels.{name}"] = {"write": name + " {value}", "writable": True}
    board = load_plant("tclab", wired | {"devices.board.timeout": 1}).devices["board"]
    polled = connect(board.model_dump(exclude_unset=True))
    heater = connect(board.with_only("Q1").model_dump(exclude_unset=True))
    assert heater.write("Q1", 40) == 40
    assert values(polled.read()) == {"T1": 23.81, "T2": 23.81, "Q1": 40, "Q2": None}

    instrument.unplug()
    instrument.plug()  # which resets an Arduino
    assert wait_for(lambda: (read := values(polled.read()))["T1"] and read)["Q1"] is None
    heater.write("Q1", 40)
    instrument.reply = lambda data: "" if data.startswith("Q") else old_tclab(data)
    with pytest.raises(DeviceError, match="no answer"):
        heater.write("Q1", 0)
    assert wait_for(lambda: (read := values(polled.read()))["T1"] and read)["Q1"] is None


@pytest.mark.parametrize(
    ("u", "words"),
    [
        ({"write": "U {value}"}, "only a writable one may lack it"),
        ({"write": "U {value}", "writable": True, "acknowledge": False}, "needs `ask` to read"),
        ({"ask": "U?", "write": "U {value}", "acknowledge": True}, "u.acknowledge: "),
    ],
)
def test_a_write_that_nothing_could_confirm_is_refused(u, words):
    channels = {"x": {"ask": "X?"}, "u": u}
    with pytest.raises(InputError) as refusal:
        plant(
            overrides={"devices.a": {"driver": "serial-line", "port": "COM9", "channels": channels}}
        )
    assert words in str(refusal.value)
