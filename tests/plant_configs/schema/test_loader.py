import io
import pickle
import re

import pytest

from plant_configs.schema.loader import read_plant_text, shipped
from softsense import InputError, load_plant
from softsense.workflows.plants import load_plants

HEATER = read_plant_text("heater_mixer")


def refusal(tmp_path, text):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_plant(tmp_path / "rig.toml")
    assert str(caught.value).startswith(str(tmp_path / "rig.toml"))
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_plant_loads_under_its_own_name(name):
    assert load_plant(name).name == name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(T_in - T1)", "(Tin - T1)", "states.T1.rate: unknown name 'Tin'; did you mean 'T_in'?"),
        ("initial = 320", "inital = 320", "states.T1.inital: unknown key 'inital'; did you mean"),
        ("sd = 0.2", "sd = -0.2", "parameters.beta.sd: expected a number of at least 0"),
        ("pi * r2**2", "A2 + 1", "helpers.A2: helpers depend on each other"),
        ("pi * r2**2", "__import__('os')", 'helpers.A2: "\'" is not allowed'),
        ("pi * r2**2", "1 / (r2 - r2)", "helpers.A2: has no finite value"),
        ("period = 1.0", "period = nan", "period: expected a finite number"),
        ("period = 1.0", "period = 1,0", "line 7"),
        ("format = 1", "format = 2", "format: this softsense reads format 1; upgrade it"),
        ("format = 1", "", "format: missing; add format = 1"),
        ('"modbus-rtu"', '"modbus_rtu"', "did you mean 'modbus-rtu'?"),
        ('name = "heater_mixer"', 'name = "../x"', "name: '../x' will not do"),
        ("value = 0.8", "value = 2", "parameters.beta.value: 2 is not between min and max"),
        ("T2 = { table", "T3 = { table", "devices.daq.channels.T3: unknown measurement or input"),
        ("missing = [32767]", "writable = true", "channels.T2.writable: input registers are"),
        ("{ beta = 0.7 }", "{ bta = 0.7 }", "simulation.events.0.set: unknown name 'bta'"),
    ],
)
def test_a_mistake_gets_one_message_with_file_key_and_cure(tmp_path, old, new, message):
    assert old in HEATER
    assert message in refusal(tmp_path, HEATER.replace(old, new, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEATER + "#" * 2**20, "larger than the limit of 1 MB"),
        ("a = " + "[" * 30 + "]" * 30, "nested deeper than 16"),
        ("a = " + "[" * 50_000 + "]" * 50_000, "nested too deeply"),
        ("\n" + "a." * 20_000 + "b = 1", "line 2: a key is nested deeper than 16"),
        ("[" + "'a' . \"#\"." * 20_000 + "b]", "line 1: a key is nested deeper than 16"),
        ("t = '''\n''''\nx = {" + "a." * 200_000 + "b = 1}", "line 3: a key is nested deeper"),
        ("period = 0x" + "f" * 9000, "period: holds a whole number that is too large"),
        ("a" * 9000 + " = 1\n" + HEATER, "aaa...: unknown key"),
        ("\r" * 900_000 + "x", "not valid TOML"),
    ],
    ids=["size", "nesting", "recursion", "key", "header", "inline", "integer", "name", "CRs"],
)
def test_limits_are_stated(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


@pytest.mark.parametrize(
    ("character", "name"),
    [("\u00a0", "no-break space"), ("\u200b", "zero width space"), ("\u3000", "ideographic space")],
)
def test_an_invisible_character_is_named_as_the_cause(tmp_path, character, name):
    text = f'# a{character}b\ntitle = "a{character}b"\nperiod{character}= 1\n'
    assert f"line 3, column 7: the character {name} (U+" in refusal(tmp_path, text)


@pytest.mark.parametrize("quote", ['"', "'", '"""\\"\n', "'''\n"])
def test_dots_in_text_and_comments_are_no_keys(tmp_path, quote):
    dots = "a." * 40
    title = f"title = {quote}{dots}{quote[:3]}  # it's {dots}"
    (tmp_path / "rig.toml").write_text(re.sub(r"(?m)^title = .*", lambda _: title, HEATER))
    assert load_plant(tmp_path / "rig.toml").title.endswith(dots)


@pytest.mark.parametrize(
    "override",
    ["a." * 20_000 + "b=1", "period={" + "a." * 200_000 + "b=1}", "period=0x" + "f" * 9000],
    ids=["key", "value", "integer"],
)
def test_an_override_past_a_limit_gets_a_short_message(override):
    with pytest.raises(InputError) as caught:
        load_plant("heater_mixer", [override])
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_by_notepad_is_the_same_plant(tmp_path, encoding):
    (tmp_path / "rig.toml").write_bytes(HEATER.replace("\n", "\r\n").encode(encoding))
    assert load_plant(tmp_path / "rig.toml") == load_plant("heater_mixer")


def test_overrides_are_toml_values_or_else_text():
    changes = ["parameters.U=150", "devices.daq.port=COM3", "estimator.gate=false"]
    plant = load_plant("heater_mixer", changes)
    assert (plant.parameters["U"].value, plant.parameters["U"].unit) == (150, "W/(m2 K)")
    assert (plant.devices["daq"].port, plant.estimator.gate) == ("COM3", None)


def test_among_several_plants_an_override_finds_its_own():
    changes = ["devices.plc.port=1502", "period=2", "heater_mixer:title=Left"]
    heater, tanks = load_plants(["heater_mixer", "quadruple_tank"], changes)
    assert (list(heater.devices), tanks.devices["plc"].port) == (["daq"], 1502)
    assert (heater.period, tanks.period, heater.title, tanks.title) == (
        2,
        2,
        "Left",
        "Quadruple tank",
    )


def test_the_fingerprint_follows_the_filter_and_not_the_wiring():
    plain = load_plant("heater_mixer").fingerprint()
    cosmetic = [
        "devices.daq.baud=19200",
        "title=x",
        "states.T1.about=x",
        "states.T1.alarm.above=350",
    ]
    assert load_plant("heater_mixer", cosmetic).fingerprint() == plain
    assert load_plant("heater_mixer", ["states.T1.noise=0.02"]).fingerprint() != plain


def test_overrides_leave_the_callers_tables_as_they_were():
    table = {"value": 2.0}
    assert (
        load_plant("tclab", {"parameters.tau": table, "parameters.tau.min": 1})
        .parameters["tau"]
        .min
    )
    assert table == {"value": 2.0}


def test_a_plant_can_be_sent_while_another_thread_first_asks_for_its_bands():
    plant = load_plant("tclab")

    class Interrupted(pickle.Pickler):
        def persistent_id(self, part):
            if part is plant.states:
                assert plant.bands

    Interrupted(sent := io.BytesIO()).dump(plant)
    assert pickle.loads(sent.getvalue()).fingerprint() == plant.fingerprint()
