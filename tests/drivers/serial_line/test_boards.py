import socket
import time

import pytest

from drivers.interface import DeviceError
from drivers.serial_line.line_text import MAX_LINE, LineSplitter, find_reading
from drivers.serial_line.settings import LineChannel
from softsense import load_plant
from tests.processes import wait_for
from tests.wire import FarEnd, values


@pytest.fixture
def board(tmp_path):
    end = FarEnd(tmp_path / "tty", lambda data: end.on_data(data), False)  # noqa: PLW0108 (set later)
    end.table = {"driver": "serial-line", "port": str(end.link)}
    yield end
    end.unplug()


def listening(board, connect, **channels):
    driver = connect(board.table | {"timeout": 0.01, "channels": channels})
    wait_for(
        lambda: board.send(b"hello\n") or "hello" in next(iter(driver.read().values())).problem
    )
    return driver


def next_values(driver):
    return wait_for(lambda: {n: v for n, v in values(driver.read()).items() if v is not None})


@pytest.mark.parametrize(
    ("channel", "line", "value"),
    [
        ({}, "21.5", 21.5),
        ({"column": 1}, "100, 21.5, 3", 21.5),
        ({"column": 1}, "100\t-2e1", -20),
        ({"column": 1}, "100,,3", None),
        ({"key": "T"}, "AT=9 T = 21.5C H=40", 21.5),
        ({"key": "T"}, "T:21.5,H:40", 21.5),
        ({"key": "T"}, "T=21.5,H2=40", 21.5),
        ({"key": "T"}, '{"H":40,"T":21.5}', 21.5),
        ({"key": "T"}, "T=21,5", None),
        ({"key": "T"}, "T=2\ufffd.5", None),
        ({"key": "T"}, "T=2x.5", None),
        ({"key": "T"}, "T=nan", None),
        ({"key": "T", "missing": [-127]}, "T=-127.00", None),
        ({}, "-   12.345 g", -12.345),
        ({}, "+   12.345 g", 12.345),
        ({"column": 0}, "-   12.345 g", -12.345),
        ({"column": 1}, "-   12.345 g", -12.345),
        ({"column": 1}, "N     -   12.345 g", -12.345),
        ({"column": 2}, "N     - 1234.567 g", -1234.567),
        ({"column": 2}, "ST,GS,-   12.345 g", -12.345),
        ({"key": "W"}, "W: -   12.345 g", -12.345),
        ({"pattern": r"([\d.]+) g"}, "-   12.345 g", -12.345),
        ({"pattern": r"(-?\s*[\d.]+) g"}, "-   12.345 g", -12.345),
        ({"column": 2}, "Temp - 21.5", 21.5),
        ({"column": 1}, "ok - 21.5", None),
        ({"column": 2}, "12.5  -  13.0", 13),
        ({"column": 1}, "12.5  -  13.0", None),
        ({"column": 0}, "-,13.0", None),
        ({"column": 1}, "-, 13.0", 13),
        ({}, "- -5", None),
        ({"key": "Q"}, "Q=1.25m3/h", 1.25),
        ({"key": "Q"}, "Q=1.25m3/h,T=20", 1.25),
        ({"column": 0}, "21.5C,40%", 21.5),
        ({"column": 1}, "21.5\u00b0C,40%RH", 40),
        ({"column": 0}, "21.5\ufffdC;40%", 21.5),
        ({"column": 0}, "21C5,40%", None),
        ({"key": "T"}, '{"T":"21.5"}', 21.5),
        ({"key": "T"}, "{'T': '21.5', 'H': 4}", 21.5),
        ({"key": "T"}, '{"T":"21,5"}', None),
        ({}, "+5.000E+00V", 5),
        ({}, "21.5C,40%", None),
        ({}, "3 sensors", None),
        ({}, "4 ERR", None),
        ({}, "0xFF", None),
        ({"pattern": r"is (\S+) deg", "scale": 2}, "It is 21.5 deg", 43),
    ],
)
def test_a_number_is_found_in_its_place_or_not_at_all(channel, line, value):
    reading = find_reading(LineChannel(**channel), line)
    assert (reading and reading.value) == value


def test_a_banner_that_begins_like_infinity_is_no_failed_sensor():
    assert find_reading(LineChannel(), "INFO") is None


def test_a_balance_that_changes_its_sign_loses_no_line(board, connect):
    driver = listening(board, connect, m={"column": 0})
    board.send(b"     0.002 g\r\n")
    for line, mass in [
        (b"     0.002 g", 0.002),
        (b"-    0.001 g", -0.001),
        (b"+    0.003 g", 0.003),
    ]:
        board.send(line + b"\r\n")
        assert next_values(driver) == {"m": mass}


def test_half_a_line_is_not_a_reading_and_a_reading_is_given_once(board, connect):
    driver = listening(board, connect, T={"key": "T"})
    board.send(b"T=23")
    for _ in range(5):
        time.sleep(0.02)  # the board's pause
        assert driver.read()["T"].value is None
    board.send(b".75\n")
    assert next_values(driver) == {"T": 23.75}
    assert driver.read()["T"].value is None


def test_a_line_that_lost_its_start_does_not_shift_the_columns(board, connect):
    driver = listening(board, connect, a={"column": 0}, b={"column": 1})
    board.send(b"1,2,3\n1,2,3\n2,3\nend\n")
    assert next_values(driver) == {"a": 1, "b": 2}


def test_endless_bytes_are_named_and_then_outlived(board, connect):
    driver = listening(board, connect, T={"key": "T"})
    board.send(b"\r\n\r\n" + b"U" * 3000)
    problem = wait_for(lambda: "no line end" in (text := driver.read()["T"].problem) and text)
    assert str(board.link) in problem
    assert "UUUU" in problem
    board.send(b" T=1\nT=2\n")
    assert next_values(driver) == {"T": 2}


def test_a_line_from_before_a_write_is_not_its_read_back(board, connect):
    board.on_data = lambda data: None
    driver = listening(board, connect, Q={"key": "Q", "write": "Q {value}"})
    board.send(b"Q=0\n")
    wait_for(lambda: "Q" in driver._fresh)  # a read would use the line up
    driver.write("Q", 0)
    assert driver.read()["Q"].status == "unread"


def test_the_splitter_holds_no_more_than_one_line():
    splitter = LineSplitter()
    for _ in range(1000):
        assert splitter.feed(b"x" * 700) == []
        assert len(splitter._rest) <= MAX_LINE


def test_a_streaming_board_is_heard_again_after_a_replug(board, connect):
    driver = listening(board, connect, T={"key": "T"})
    board.unplug()
    wait_for(lambda: "check the cable" in driver.read()["T"].problem)
    board.plug()
    wait_for(lambda: board.send(b"T=5\n") or driver.read()["T"].value == 5)


def tclab(board, connect, answers, stall=lambda heard: 0):
    heard = []

    def on_data(data):
        for command in data.decode().splitlines():
            heard.append(command)
            time.sleep(stall(heard))
            board.send(f"{answers.get(command, command[3:])}\r\n".encode())

    board.on_data = on_data
    table = load_plant("tclab").devices["board"].model_dump(exclude_unset=True)
    return connect(table | board.table | {"startup": 0.0, "timeout": 0.5}), heard


def test_the_tclab_file_sends_only_commands_that_the_firmware_knows(board, connect):
    driver, heard = tclab(
        board, connect, {"T1": "23.81", "T2": "22.5", "R1": "50.00", "R2": "0.00"}
    )
    assert values(driver.read()) == {"T1": 23.81, "T2": 22.5, "Q1": 50, "Q2": 0}
    for level in (50, 0, 0.00001):
        driver.write("Q1", level)
    assert heard == ["T1", "T2", "R1", "R2", "Q1 50", "Q1 0", "Q1 0.00001"]


def test_a_late_answer_is_not_taken_for_the_next_question(board, connect):
    answers = {"T1": 1, "T2": 2, "R1": 3, "R2": 4}
    driver, _ = tclab(board, connect, answers, stall=lambda heard: 0.75 * (len(heard) == 2))
    assert values(driver.read()) == {"T1": 1, "T2": None, "Q1": None, "Q2": None}
    assert values(driver.read()) == {"T1": 1, "T2": 2, "Q1": 3, "Q2": 4}


def answering(board, connect, reply, timeout=5, **heater):
    """A board that sends `reply(command)`, with `T?`, `Q?` and `Q 70`."""
    heard = []

    def on_data(data):
        for command in data.decode().splitlines():
            heard.append(command)
            board.send(reply(command).encode())

    board.on_data = on_data
    channels = {"T": {"ask": "T?"}, "Q": {"ask": "Q?", "write": "Q {value}"} | heater}
    return connect(board.table | {"timeout": timeout, "channels": channels}), heard


@pytest.mark.parametrize("words", ["OVLD", "----", "ERR 7"])
def test_words_in_place_of_one_number_cost_only_that_channel(board, connect, words):
    answers = {"T?": f"{words}\n", "Q?": "35\n"}
    driver, _ = answering(board, connect, answers.get, timeout=0.5)
    for _ in range(3):
        readings = driver.read()
        assert values(readings) == {"T": None, "Q": 35}
        assert words in readings["T"].problem
    answers["T?"] = "21\n"
    assert values(driver.read()) == {"T": 21, "Q": 35}


def test_a_question_that_is_never_answered_does_not_lock_out_the_others(board, connect):
    driver, _ = answering(board, connect, {"T?": "", "Q?": "35\n"}.get, timeout=0.1)
    wait_for(lambda: values(driver.read()) == {"T": None, "Q": 35})


@pytest.mark.parametrize(
    "words", ["ERR 4 interlock open", "NOT OK", "error: 70 is too high", "Tuer offen", "0.00"]
)
@pytest.mark.parametrize("echo", ["", "Q 70\n"], ids=["plain", "after an echo"])
def test_a_refused_write_raises_with_the_boards_words(board, connect, words, echo):
    driver, _ = answering(board, connect, {"Q 70": f"{echo}{words}\n", "Q?": "0\n"}.get)
    with pytest.raises(DeviceError, match=words):
        driver.write("Q", 70)


@pytest.mark.parametrize("words", ["OK", "Q 70", "70.00", "Q=69.8", '{"ok":true,"error":0}'])
def test_a_write_is_acknowledged_by_a_word_or_by_its_value(board, connect, words):
    driver, heard = answering(board, connect, lambda _: f"{words}\n")
    assert (driver.write("Q", 70), heard) == (70, ["Q 70"])


def test_a_write_that_gets_unknown_words_is_read_back(board, connect):
    answers = {"Q 70": "gesetzt\n", "Q?": "70.0\n"}
    driver, heard = answering(board, connect, answers.get)
    assert (driver.write("Q", 70), heard) == (70, ["Q 70", "Q?"])
    driver, heard = answering(board, connect, answers.get, acknowledge="gesetzt")
    assert (driver.write("Q", 70), heard) == (70, ["Q 70"])


def test_the_echo_of_an_adapter_does_not_speak_for_a_dead_board(board, connect):
    answers = {"T?": "21\n", "Q?": "70\n"}
    driver, _ = answering(board, connect, lambda c: f"{c}\n{answers.get(c, '')}", timeout=0.5)
    assert values(driver.read()) == {"T": 21, "Q": 70}
    assert driver.write("Q", 70) == 70
    answers.clear()
    with pytest.raises(DeviceError, match="no answer"):
        driver.write("Q", 0)


def test_a_streaming_board_that_vanishes_from_its_socket_is_dialled_again(connect):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        port = f"socket://127.0.0.1:{server.getsockname()[1]}"
        table = {"driver": "serial-line", "port": port, "timeout": 0.2}
        driver = connect(table | {"channels": {"T": {"key": "T"}}})
        driver.read()
        with server.accept()[0] as vanished:
            vanished.sendall(b"T=1\nT=2")
            with server.accept()[0] as revived:
                assert next_values(driver) == {"T": 1}
                revived.sendall(b"3\nT=4\n")
                assert next_values(driver) == {"T": 4}
