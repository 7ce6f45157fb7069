"""The noise settings that tuning leaves alone.

Noise on a state explains any misfit, so the most likely setting books a model's errors to whatever
state the sensors feel most. On a cell that is the charge: the readings are then followed well, and
the charge is lost.
"""

from collections.abc import Collection

from estimators.calibration.noise_settings import noise_keys
from plant_configs.schema.errors import InputError, unknown
from plant_configs.schema.expressions import Expression
from plant_configs.schema.name_lists import listed
from plant_configs.schema.tables import Plant


def held_settings(
    plant: Plant, references: Collection[str], hold: Collection[str], release: Collection[str]
) -> tuple[set[str], list[str]]:
    """Their dotted keys; and in words, why any is held that the user did not name."""
    released = _keys(plant, "--release", release)
    conserved = [name for name in _conserved(plant) if name not in references]
    automatic = {key: name for name in conserved if (key := f"states.{name}.noise") not in released}
    why = [
        f"The noise of {name} was held: it only adds up inputs, and no reference checks it. "
        f"--release {name} tunes it too."
        for name in automatic.values()
    ]
    return _keys(plant, "--hold", hold) | automatic.keys(), why


def unseen_settings(plant: Plant, release: Collection[str]) -> set[str]:
    """All but those of the sensors, and of a state that is the only one behind some sensor."""
    written = plant.written
    behind = (_names_behind(written, each) for each in written.sensor_equations.values())
    states = [names & written.states.keys() for names in behind]
    seen = {f"states.{name}.noise" for names in states if len(names) == 1 for name in names}
    unseen = {key for key in noise_keys(plant) if not key.startswith("measurements.")} - seen
    return unseen - _keys(plant, "--release", release)


def _keys(plant: Plant, flag: str, names: Collection[str]) -> set[str]:
    """A bare name stands for all the settings of that state, parameter or sensor."""
    known, keys = noise_keys(plant), set()
    for name in listed(names):
        found = {key for key in known if name in (key, key.split(".")[1])}
        if not found:
            choices = [*known, *(key.split(".")[1] for key in known)]
            raise InputError(f"{flag}: {unknown('noise setting', name, choices)}")
        keys |= found
    return keys


def _conserved(plant: Plant) -> list[str]:
    """The states that are integrals of the inputs alone, and that no sensor reads as they are."""
    written, found = plant.written, []
    read = {equation.text for equation in written.sensor_equations.values()}
    for name, state in written.states.items():
        used = _names_behind(written, state.motion)
        adds_up_inputs = used & written.inputs.keys() and not used & written.states.keys()
        if state.rate and adds_up_inputs and name not in read:
            found.append(name)
    return found


def _names_behind(plant: Plant, expression: Expression) -> set[str]:
    """Those that it uses, itself or through helpers."""
    names = set(expression.names)
    for helper in reversed(plant.helper_order):
        if helper in names:
            names |= plant.helpers[helper].names
    return names
