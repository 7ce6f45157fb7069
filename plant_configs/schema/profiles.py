"""Distributed plants: each profile becomes a row of cells, joined by upwind transport."""

import ast
import math
import re
from collections.abc import Mapping
from typing import TypeVar

from plant_configs.schema.errors import KeyProblem, unknown
from plant_configs.schema.expressions import Expression, parse
from plant_configs.schema.tables import Plant, State

MAX_STATES = 2000  # in the simulator; `cross_checks` has the filter's limit
_AT_CENTRE = 1e-9  # cells; a position this near a cell's centre needs no interpolation
_AT = re.compile(r"\bat\s*\(\s*(\w+)\s*,([^()]*)\)")
T = TypeVar("T")


def profile_names(plant: Plant) -> list[str]:
    return [name for name, state in plant.states.items() if state.velocity is not None]


def in_cells(plant: Plant, cells: int) -> Plant:
    """`CA` becomes `CA_1` to `CA_N`, and so does each helper that depends on a profile."""
    profiles = profile_names(plant)
    if len(profiles) * cells > MAX_STATES:
        raise KeyProblem("cells", f"{cells} of them make over {MAX_STATES} states")
    distributed = list(profiles)
    for name in plant.helper_order:
        if parse(_AT.sub("0", plant.helpers[name].text)).names.intersection(distributed):
            distributed.append(name)
    grid = _Grid(distributed, cells)
    taken = plant.initial_values().keys() | plant.helpers.keys()
    for name in taken.intersection(grid.each(dict.fromkeys(distributed))):
        raise KeyProblem("cells", f"{name!r} is also the name of a cell; rename it")

    states, helpers = {}, {}
    for name, state in plant.states.items():
        for cell, i in grid.cells_of(name).items():
            states[cell] = grid.state(name, state, i)
    for name, helper in plant.helpers.items():
        for cell, i in grid.cells_of(name).items():
            helpers[cell] = grid.placed(f"helpers.{name}", helper, i)
    read = {
        table: {
            name: entry.changed(equals=grid.placed(f"{table}.{name}.equals", entry.equals))
            if entry.equals
            else entry
            for name, entry in getattr(plant, table).items()
        }
        for table in ("measurements", "outputs")
    }
    scenario = plant.simulation
    events = [event.changed(set=grid.each(event.set)) for event in scenario.events]
    scenario = scenario.changed(initial=grid.each(scenario.initial), events=events)
    return plant.changed(states=states, helpers=helpers, simulation=scenario, **read)


def cell_means(plant: Plant, coarse: int, fine: int) -> dict[str, Expression]:
    """What each of `coarse` cells holds, in terms of the `fine` cells that it overlaps."""
    means = {}
    for name in profile_names(plant):
        for i in range(coarse):
            shares = (
                min((j + 1) * coarse / fine, i + 1) - max(j * coarse / fine, i) for j in range(fine)
            )
            terms = [f"{share!r}*{name}_{j}" for j, share in enumerate(shares, 1) if share > 0]
            while len(terms) > 1:  # summed in pairs, to stay within the limit on depth
                terms = [f"({'+'.join(terms[k : k + 2])})" for k in range(0, len(terms), 2)]
            means[f"{name}_{i + 1}"] = parse(terms[0])
    return means


class _Grid:
    def __init__(self, distributed: list[str], cells: int) -> None:
        self._distributed, self._cells = distributed, cells

    def cells_of(self, name: str) -> dict[str, int | None]:
        if name not in self._distributed:
            return {name: None}
        return {f"{name}_{i}": i for i in range(1, self._cells + 1)}

    def each(self, table: Mapping[str, T]) -> dict[str, T]:
        return {cell: value for name, value in table.items() for cell in self.cells_of(name)}

    def placed(self, key: str, expression: Expression, cell: int | None = None) -> Expression:
        """The expression in one cell, or outside the profiles."""
        if "at" in expression.text:
            expression = parse(_AT.sub(lambda found: self._at(key, found), expression.text))
        if re.search(r"\bat\s*\(", expression.text):
            raise KeyProblem(key, "write at(PROFILE, POSITION) with no further brackets")
        profiles = expression.names.intersection(self._distributed)
        if profiles and cell is None:
            name = min(profiles)
            raise KeyProblem(key, f"{name} is a profile; say where, as in at({name}, 1.0)")
        return expression.substituted({name: f"{name}_{cell}" for name in self._distributed})

    def state(self, name: str, state: State, i: int | None) -> State:
        key = f"states.{name}"
        motion = self.placed(f"{key}.{state.form}", state.motion, i)
        if i is None or state.velocity is None:
            return state.changed(**{state.form: motion})
        N = self._cells
        here = f"{name}_{i}"
        v = self.placed(f"{key}.velocity", state.velocity, i)
        inflow = f"({self.placed(f'{key}.inflow', state.inflow).text})" if state.inflow else here
        before, after = (f"{name}_{j}" if 1 <= j <= N else inflow for j in (i - 1, i + 1))
        upwind = f"max({v.text}, 0)*({before} - {here}) + min({v.text}, 0)*({here} - {after})"
        return state.changed(
            rate=parse(f"{motion.text} + {N}*({upwind})"),
            about=f"{state.about or name}, cell {i} of {N}",
            velocity=None,
            inflow=None,
        )

    def _at(self, key: str, found: re.Match[str]) -> str:
        """Straight between the centres of the cells, and level beyond the outer ones."""
        name = found[1]
        if name not in self._distributed:
            raise KeyProblem(key, unknown("profile", name, self._distributed))
        along = float(ast.literal_eval(found[2].strip(" ,\n\t")))
        position = along * self._cells + 0.5  # the centre of cell i is at i
        position = min(max(position, 1), self._cells)
        i = math.floor(position)
        share = position - i
        if share < _AT_CENTRE:
            return f"{name}_{i}"
        return f"({1 - share!r}*{name}_{i} + {share!r}*{name}_{i + 1})"
