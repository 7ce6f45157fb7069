"""The file's equations under SciPy's integrator, which no estimator uses."""

import threading

import numpy as np
from scipy.integrate import odeint

from estimators.kernel import Kernel
from estimators.model import equations, function, named_symbols
from estimators.records import Array
from plant_configs.expansion import simulated
from plant_configs.schema import Output, Plant

_LSODA = threading.Lock()  # not re-entrant in every SciPy


class Dynamics:
    """The plant's equations, compiled over one vector: what moves, parameters, inputs."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.truth = simulated(plant)
        true = self.plant
        self.names = list(dict.fromkeys([*true.motions, *true.parameters, *true.inputs]))
        vector, symbols = named_symbols(self.names)
        wanted = {name: Output(equals=expression) for name, expression in self.truth.items()}
        motions, readings, truth = equations(true.changed(outputs=wanted), symbols)
        self._rate = Kernel(function("rate", [vector], [motions]))
        self._observe = Kernel(function("observe", [vector], [readings, truth]))
        self._vector = np.frombuffer(self._rate.arguments[0])
        self._slope = np.frombuffer(self._rate.results[0])

    def carry(self, vector: Array, seconds: float) -> Array:
        """The states after that time; not finite if there is no solution."""
        n = len(self._slope)
        self._vector[:] = vector
        if self.plant.discrete or self.plant.integrator == "euler" or not n:
            self._rate.attempt()
            return self._slope.copy() if self.plant.discrete else vector[:n] + seconds * self._slope
        states, slope, evaluate = self._vector[:n], self._slope, self._rate.attempt

        def rate(x: Array, _: float) -> Array:
            states[:] = x
            evaluate()
            return slope

        with _LSODA:
            path, info = odeint(
                rate,
                vector[:n],
                [0, seconds],
                rtol=1e-9,
                atol=1e-12,
                mxstep=50_000,
                full_output=True,
            )
        return path[-1] if info["tcur"][-1] >= seconds else np.full(n, np.nan)

    def observe(self, vector: Array) -> tuple[Array, Array]:
        """Noise-free readings, and the truth."""
        self._observe.arguments[0][:] = vector.tobytes()
        self._observe.attempt()
        readings, truth = map(np.array, self._observe.numbers)
        return readings, truth
