"""The file's equations under SciPy's integrator, which no estimator uses."""

import threading
from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.integrate import odeint

from estimators.arrays import Array
from estimators.model.equations import equations
from estimators.model.symbols import Symbol, column, function, named_symbols
from estimators.runtime.kernel import WORTH_COMPILING, Kernel
from plant_configs.schema.short_forms import simulated
from plant_configs.schema.tables import Output, Plant
from simulator.white_noise import TERMS, integrals, pieces

_LSODA = threading.Lock()  # not re-entrant in every SciPy
_ERROR_PER_NOISE = 1e-4  # an error is negligible at this share of what the noise does meanwhile
_RTOL, _ATOL = 1e-9, 1e-12  # far below any sensor's noise, as the result serves as the truth
_USUAL_RATES = 20  # that the integrator asks for in a period
_MAX_STEPS = 50_000  # in one piece; a plant that needs more is taken to have no solution


class Dynamics:
    """The plant's equations, compiled over one vector: what moves, parameters, inputs."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.truth = simulated(plant)
        true = self.plant
        self.names = list(dict.fromkeys([*true.motions, *true.parameters, *true.model_inputs]))
        vector, symbols = named_symbols(self.names)
        wanted = {name: Output(equals=expression) for name, expression in self.truth.items()}
        motions, readings, truth, switched = equations(true.changed(outputs=wanted), symbols)
        if switched:
            motions = switched.smoothed
        self._observe = Kernel(function("observe", [vector], [readings, truth]))
        self._motion = Kernel(function("motion", [vector], [motions]))

        self.moving = list(true.motions)
        """What `propagate` may change: the states, and the parameters with a trend or drift."""
        if true.simulation.drift:
            self.moving += [name for name in true.estimated if name not in true.motions]
        self.places = np.array([self.names.index(name) for name in self.moving], int)
        self._rate, self._jacobian = self._rate_with_noise()

    def prepare_for(self, periods: int) -> None:
        """Say that so many periods are to come, which may make it worth compiling the equations."""
        if periods * _USUAL_RATES >= WORTH_COMPILING:
            for kernel in (self._rate, self._jacobian, self._motion, self._observe):
                kernel.compile()

    def _rate_with_noise(self) -> tuple[Kernel, Kernel]:
        """(y, time, vector, length, terms) -> the rate of y; and vector -> the plant's Jacobian.

        y is `moving` less the integral of the noise, which is smoother and so quicker to solve.
        """
        n, places, motion = len(self.moving), self.places.tolist(), self._motion.function
        y, vector = ca.SX.sym("y", n), ca.SX.sym("vector", len(self.names))
        time, length, terms = ca.SX.sym("time"), ca.SX.sym("length"), ca.SX.sym("terms", TERMS, n)

        def rate(at: Symbol) -> Symbol:
            return column([motion(at), ca.SX(n - motion.numel_out(0), 1)])

        x = y + length * terms.T @ ca.vertcat(*integrals(time / length))
        now = ca.SX(vector)
        for i, name in enumerate(self.moving):
            # Noise must not show the equations a value past a bound, where they may have none.
            low, high = self.plant.estimated[name].bounds
            inside = ca.fmin(ca.fmax(x[i], low), high)
            now[places[i]] = ca.if_else(terms[0, i] != 0, inside, x[i])
        jacobian = ca.densify(ca.jacobian(rate(vector), vector[places]))
        return (
            Kernel(function("rate", [y, time, vector, length, terms], [rate(now)])),
            Kernel(function("jacobian", [vector], [jacobian])),
        )

    def propagate(
        self, vector: Array, seconds: float, noise: Callable[[float], Array] | None = None
    ) -> Array:
        """`moving` after that time; not finite if there is no solution.

        `noise` draws the terms of the white noise on their rates, for a piece of that length.
        """
        x: Array = vector[self.places]
        if self.plant.discrete or self.plant.integrator == "euler" or not len(x):
            self._motion.arguments[0][:] = vector.tobytes()
            self._motion.attempt()
            motion = np.frombuffer(self._motion.results[0])
            n = len(motion)
            x[:n] = motion if self.plant.discrete else x[:n] + seconds * motion
            return x
        self._rate.arguments[2][:] = vector.tobytes()
        if noise is None:
            return self._integrate(x, seconds, np.zeros((len(x), TERMS)))
        self._jacobian.arguments[0][:] = vector.tobytes()
        self._jacobian.attempt()
        jacobian = np.frombuffer(self._jacobian.results[0]).reshape(len(x), -1).T
        for length in pieces(jacobian, seconds):
            x = self._integrate(x, length, noise(length))
        return x

    def _integrate(self, start: Array, seconds: float, terms: Array) -> Array:
        arguments, evaluate = self._rate.arguments, self._rate.attempt
        states, time = np.frombuffer(arguments[0]), arguments[1].cast("d")
        slope = np.frombuffer(self._rate.results[0])
        arguments[3].cast("d")[0], arguments[4][:] = seconds, terms.tobytes()

        def rate(y: Array, now: float) -> Array:
            states[:], time[0] = y, now
            evaluate()
            return slope

        with _LSODA:
            path, info = odeint(
                rate,
                start,
                [0, seconds],
                rtol=_RTOL,
                atol=_ATOL + _ERROR_PER_NOISE * seconds * abs(terms).max(axis=1),
                mxstep=_MAX_STEPS,
                full_output=True,
            )
        solved = info["tcur"][-1] >= seconds
        return path[-1] + seconds * terms[:, 0] if solved else np.full(len(start), np.nan)

    def observe(self, vector: Array) -> tuple[Array, Array]:
        """Noise-free readings, and the truth."""
        self._observe.arguments[0][:] = vector.tobytes()
        self._observe.attempt()
        readings, truth = map(np.array, self._observe.numbers)
        return readings, truth
