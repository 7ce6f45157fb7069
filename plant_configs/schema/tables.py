"""The plant file's tables, one class each. `cross_checks` checks how they fit together."""

from collections.abc import Collection, Mapping
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import Field, PrivateAttr, model_validator

from plant_configs.schema.devices import AnyDevice, Channel
from plant_configs.schema.errors import KeyProblem
from plant_configs.schema.estimator_settings import Covariances, EstimatorSettings
from plant_configs.schema.expressions import FLOATS, Algebra, Expression, delayed_name, parse
from plant_configs.schema.fingerprint import fingerprint
from plant_configs.schema.lookup_tables import Lookup
from plant_configs.schema.scenario import Scenario
from plant_configs.schema.validation import NEVER_JUDGED, BandStatus, Validation
from plant_configs.schema.value_types import (
    Formula,
    Interval,
    Label,
    Name,
    NonNegative,
    Number,
    OrFalse,
    Positive,
    Quantity,
    Table,
    Text,
    shorthand,
)

FORMAT = 1
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
MAX_DELAY_PERIODS = 10_000
ProcessNoise = Literal["continuous", "discrete"]


class Limits(Table):
    """An alarm stands while the estimate is below `below` or above `above`."""

    below: Number | None = None
    above: Number | None = None

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise KeyProblem("below", "must be less than above, or the alarm always stands")
        return self


class Disturbance(Table):
    """A bias or a trend, to be estimated."""

    value: Number = 0.0
    sd: Positive
    drift: NonNegative = 0.0


class Parameter(Quantity):
    value: Number
    sd: NonNegative | None = None
    estimate: bool = False
    drift: NonNegative = 0.0
    trend: Disturbance | None = None
    fluctuation: NonNegative = 0.0
    variation: NonNegative = 0.0
    correlation_time: Positive | None = None
    alarm: Limits = Limits()

    @property
    def initial(self) -> float:
        return self.value

    @property
    def noise(self) -> float:
        return self.drift

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        self.require_inside("value", self.value)
        if self.trend and not self.estimate:
            raise KeyProblem("trend", "needs estimate = true")
        if self.correlation_time and "variation" not in self.model_fields_set:
            raise KeyProblem("variation", "missing; a correlation_time needs it")
        return self


class Input(Quantity):
    nominal: Number | None = None
    bias: Disturbance | None = None

    @property
    def initial(self) -> float:
        """The value assumed until one is read."""
        return self.clip(0.0) if self.nominal is None else self.nominal

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        self.require_inside("nominal", self.initial)
        return self


class State(Quantity):
    rate: Formula | None = None
    next: Formula | None = None
    initial: Number
    sd: NonNegative | None = None
    noise: NonNegative = 0.0
    velocity: Formula | None = None
    inflow: Formula | None = None
    alarm: Limits = Limits()

    @property
    def form(self) -> Literal["rate", "next"]:
        return "next" if self.next else "rate"

    @property
    def motion(self) -> Expression:
        expression: Expression = getattr(self, self.form)
        return expression

    @model_validator(mode="after")
    def _moves_and_starts_inside(self) -> Self:
        if (self.rate is None) == (self.next is None):
            cause = "give only one of rate and next" if self.rate else "missing; add it"
            raise KeyProblem("rate", cause)
        if self.velocity and self.next:
            raise KeyProblem("velocity", "a profile needs `rate`, not `next`")
        if self.inflow and not self.velocity:
            raise KeyProblem("velocity", "missing; a profile with an inflow needs it")
        self.require_inside("initial", self.initial)
        return self


class ReadingState(State):
    """A state that only stands for a sensor. Its noise is no motion: it forgets the last value."""


class GaussMarkovState(State):
    """A deviation that each run draws anew, and that wanders about zero."""


def initial_sd(quantity: State | Parameter) -> float:
    """By default, half of the value, or 1 around zero."""
    return (abs(quantity.initial) / 2 or 1.0) if quantity.sd is None else quantity.sd


class Measurement(Quantity):
    equals: Formula | None = None
    noise: Positive = 0.0
    """Left out, it must come from `[covariance.measurements]`."""
    bias: Disturbance | None = None
    correlated_noise: NonNegative = 0.0
    correlation_time: Positive | None = None
    period: Positive | None = None
    delay: NonNegative = 0.0
    manual: bool = False
    wrap: Positive | None = None
    stuck_after: OrFalse[Annotated[int, Field(ge=2, le=10**9)]] = 30

    @property
    def every_tick(self) -> bool:
        return not self.manual and self.period is None

    @property
    def regular(self) -> bool:
        """False only for lab results that come at no stated period."""
        return not self.manual or self.period is not None

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if self.correlated_noise and not self.correlation_time:
            cause = "missing; add it, or for an error that stays all through a run use `bias`"
            raise KeyProblem("correlation_time", cause)
        if self.correlation_time and "correlated_noise" not in self.model_fields_set:
            raise KeyProblem("correlated_noise", "missing; a correlation_time needs it")
        return self


class Output(Table):
    equals: Formula
    unit: Text = ""
    about: Text = ""
    noise: NonNegative = 0.0
    valid: dict[str, Interval[Number]] = {}
    alarm: Limits = Limits()


class DelayedInput(NamedTuple):
    input: str
    time: Expression
    """Of parameters, in the file's time unit."""


class Plant(Table):
    """A whole plant file, checked. Make one with `load_plant`."""

    format: Literal[1]
    name: Label
    title: Text = ""
    period: Annotated[float, Field(ge=0.001, le=86_400)]
    time_unit: Literal["s", "min", "h"] = "s"
    integrator: Literal["auto", "euler"] = "auto"
    process_noise: ProcessNoise = "continuous"
    cells: Annotated[int, Field(ge=1, le=1000)] = 10
    parameters: dict[Name, Annotated[Parameter, shorthand("value")]] = {}
    inputs: dict[Name, Input] = {}
    tables: dict[Name, Lookup] = {}
    helpers: dict[Name, Formula] = {}
    states: dict[Name, State] = {}
    measurements: dict[Name, Measurement] = {}
    outputs: dict[Name, Annotated[Output, shorthand("equals")]] = {}
    estimator: EstimatorSettings = EstimatorSettings()
    covariance: Covariances = Covariances()
    devices: dict[Label, AnyDevice] = {}
    simulation: Scenario = Scenario()
    validation: Validation | None = None
    _written: Self | None = PrivateAttr(None)

    def __repr__(self) -> str:
        sizes = f"states {len(self.states)}, inputs {len(self.inputs)}"
        return f"<Plant {self.name}: {sizes}, measurements {len(self.measurements)}>"

    @property
    def written(self) -> Self:
        """As in the file, before profiles, biases and the like were written out."""
        return self._written or self

    def expanded_from(self, written: Self) -> Self:
        self._written = written
        return self

    def changed(self, **fields: Any) -> Self:
        return super().changed(**fields).expanded_from(self.written)

    @property
    def discrete(self) -> bool:
        return any(state.next for state in self.states.values())

    @cached_property
    def motions(self) -> dict[str, Expression]:
        """The rate, or the next value, of each state and of each parameter with a trend."""
        step = self.period / self.seconds_per_unit
        return {name: state.motion for name, state in self.states.items()} | {
            name: parse(f"{name} + {step!r}*{name}_rate" if self.discrete else f"{name}_rate")
            for name, parameter in self.parameters.items()
            if parameter.trend
        }

    @cached_property
    def integrated_noise(self) -> frozenset[str]:
        """Of `estimated`, those whose noise acts all through a step and not just at its end."""
        if self.discrete or self.integrator == "euler" or self.process_noise == "discrete":
            return frozenset()
        return frozenset(n for n, e in self.estimated.items() if not isinstance(e, ReadingState))

    @property
    def seconds_per_unit(self) -> float:
        return SECONDS[self.time_unit]

    @property
    def estimated(self) -> dict[str, State | Parameter]:
        """The filter's state, in order: the states, then the estimated parameters."""
        return {**self.states, **{n: p for n, p in self.parameters.items() if p.estimate}}

    @property
    def published(self) -> dict[str, State | Parameter | Output]:
        """What an estimate gives a value and an sd for, in order."""
        return {**self.estimated, **self.outputs}

    @cached_property
    def sensor_equations(self) -> dict[str, Expression]:
        return {name: sensor.equals or parse(name) for name, sensor in self.measurements.items()}

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """The helpers, motions, sensors and outputs, by their key in the file."""
        return {
            **{f"helpers.{name}": self.helpers[name] for name in self.helper_order},
            **{f"states.{name}.{s.form}": s.motion for name, s in self.states.items()},
            **{f"measurements.{name}.equals": e for name, e in self.sensor_equations.items()},
            **{f"outputs.{name}.equals": output.equals for name, output in self.outputs.items()},
        }

    def calls(self, *functions: str) -> bool:
        """Whether any expression uses one of them."""
        return any(call[0] in functions for e in self.expressions.values() for call in e.calls)

    @property
    def must_be_constant(self) -> frozenset[str]:
        """The parameters of tables and dead times."""
        entries = (entry for table in self.tables.values() for entry in table.entries)
        return self.delay_parameters.union(*(entry.names for entry in entries))

    @cached_property
    def delayed_inputs(self) -> dict[str, DelayedInput]:
        """One for each input and time that `delay` is given, in an order that spelling keeps."""
        calls = (call for e in self.expressions.values() for call in e.calls_of("delay"))
        pairs = {(name, time) for _, time, names in calls for name in names if name in self.inputs}
        return {delayed_name(n, time): DelayedInput(n, parse(time)) for n, time in sorted(pairs)}

    @cached_property
    def delay_parameters(self) -> frozenset[str]:
        """Those that a dead time depends on. `fit` can find them, but no filter."""
        return frozenset(name for each in self.delayed_inputs.values() for name in each.time.names)

    def dead_times(self, parameters: Mapping[str, float]) -> list[float]:
        """Of `delayed_inputs`, in seconds, with these values in place of the file's."""
        scope = {n: parameters.get(n, self.parameters[n].value) for n in self.delay_parameters}
        times = (each.time.evaluate(scope, FLOATS) for each in self.delayed_inputs.values())
        return [time * self.seconds_per_unit for time in times]

    @property
    def sensor_delays(self) -> dict[str, float]:
        return {name: sensor.delay for name, sensor in self.measurements.items() if sensor.delay}

    @cached_property
    def model_inputs(self) -> dict[str, str]:
        """What drives the equations: the inputs, then the delayed ones. Each with its input."""
        delayed = {name: each.input for name, each in self.delayed_inputs.items()}
        return {name: name for name in self.inputs} | delayed

    @cached_property
    def helper_order(self) -> tuple[str, ...]:
        """Each helper after those it uses. Raises `graphlib.CycleError`."""
        uses = {name: sorted(e.names & self.helpers.keys()) for name, e in self.helpers.items()}
        return tuple(TopologicalSorter(uses).static_order())

    def scope(self, values: Mapping[str, Any], algebra: Algebra) -> dict[str, Any]:
        """`values` for the parameters, inputs and states, with the rest worked out."""
        scope = dict(values)
        for name, table in self.tables.items():
            scope[name] = table.evaluate(values, algebra)
        for name in self.helper_order:
            scope[name] = self.helpers[name].evaluate(scope, algebra)
        return scope

    @cached_property
    def channels(self) -> dict[str, Channel]:
        return {n: c for device in self.devices.values() for n, c in device.channels.items()}

    @property
    def writable(self) -> dict[str, Channel]:
        return {name: channel for name, channel in self.channels.items() if channel.writable}

    def safe_value(self, name: str) -> float:
        """Of a writable input; left unsaid, it is the value in its range nearest to 0."""
        safe = self.channels[name].safe
        return self.inputs[name].clip(0.0) if safe is None else safe

    def fingerprint(self) -> str:
        """Equal for two plants whose filters compute alike, however their files are spelt."""
        return fingerprint(self)

    def fingerprint_without(self, sensors: Collection[str]) -> str:
        """It stays the same when a borrowed sensor is given back."""
        kept = {name: sensor for name, sensor in self.measurements.items() if name not in sensors}
        return self.changed(measurements=kept).fingerprint()

    @cached_property
    def bands(self) -> dict[str, BandStatus]:
        """For all that is published: what its band rests on."""
        if self.validation is None:
            return dict.fromkeys(self.published, NEVER_JUDGED)
        now = self.fingerprint_without(self.validation.references)
        return {name: self.validation.status_of(name, now) for name in self.published}

    def with_either_noise(self) -> dict[str, Self]:
        """By fingerprint: with each `process_noise`. These can go on from each other's states."""
        both = (self.changed(process_noise=kind) for kind in get_args(ProcessNoise))
        return {plant.fingerprint(): plant for plant in both}

    def unit_of(self, name: str) -> str:
        """A sensor that only names a state has that state's unit."""
        if name not in self.measurements:
            return (self.inputs.get(name) or self.published[name]).unit
        sensor, same = self.measurements[name], self.published.get(name)
        return sensor.unit or (same.unit if same and sensor.equals is None else "")

    def expected_reading(self, name: str, /, **changes: float) -> float:
        """What a sensor would read at the initial values, with some of them changed."""
        scope = self.scope(self.initial_values() | changes, FLOATS)
        return float(self.sensor_equations[name].evaluate(scope, FLOATS))

    def initial_values(self) -> dict[str, float]:
        tables: tuple[Mapping[str, Parameter | Input | State], ...]
        tables = (self.parameters, self.inputs, self.states)
        return {name: entry.initial for table in tables for name, entry in table.items()}
