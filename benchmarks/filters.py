"""The estimators against their peers, which must reach the same estimates.

The peers add a fixed Q at each step, so they are checked against ours with discrete process
noise. What is timed is our default, which integrates the noise.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.timing import Rows, fastest
from estimators.arrays import Array
from plant_configs.schema.loader import overridden
from softsense import Estimator, FilterState, Plant, Sample, compiled, simulate


def like_the_peers(plant: Plant) -> Plant:
    return overridden(plant, {"process_noise": "discrete"})


def logged(plant: Plant, steps: int) -> tuple[Array, Array]:
    """Packed samples for softsense, with no reading at time 0; and the same as the peers' rows."""
    log = simulate(plant, min(steps, 2400), 0)
    inputs = len(plant.inputs)
    table = np.column_stack([log[name] for name in ("time", *plant.inputs, *plant.measurements)])
    if steps >= len(table):  # too long to wait for the simulator: at rest, with fresh noise
        noise = [0] * (1 + inputs) + [sensor.noise for sensor in plant.measurements.values()]
        still = simulate(
            overridden(plant, {"simulation.inputs": {}, "simulation.noise": False}), 2400, 0
        )
        row = [
            0,
            *(still[n][-1] for n in plant.inputs),
            *(still[f"{n}_true"][-1] for n in plant.measurements),
        ]
        table = row + np.random.default_rng(0).normal(size=(steps + 1, len(row))) * noise
        table[:, 0] = np.arange(steps + 1)
    table[0, 1 + inputs :] = np.nan
    return table, np.hstack([table[:-1, 1 : 1 + inputs], table[1:, 1 + inputs :]])


def stepping(estimator: Estimator, table: Array) -> Callable[[], FilterState]:
    """Through `step`, one Sample at a time."""
    layout, split = estimator.layout, 1 + len(estimator.layout.inputs)
    samples = [
        Sample(
            row[0],
            dict(zip(layout.inputs, row[1:], strict=False)),
            dict(zip(layout.sensors, row[split:], strict=True)),
        )
        for row in table.tolist()
    ]

    def run() -> FilterState:
        state = estimator.initial_state()
        for sample in samples:
            state, _ = estimator.step(state, sample)
        return state

    return run


def steps() -> Rows:
    for problem, targets in (
        (peers.heater(), (12, 0)),
        (peers.chain(20), (6, 15)),
        (peers.chain(80), (2, 4)),
    ):
        table, rows = logged(problem.plant, 1000)
        n = len(problem.plant.estimated)
        plain, native = (stepping(make(problem.plant), table) for make in (Estimator, compiled))
        others = {"FilterPy": partial(peers.with_filterpy(problem), rows)}
        if n == 4:
            others["hand-tuned FilterPy"] = partial(
                peers.with_filterpy(peers.heater(tuned=True)), rows
            )
            others["do-mpc"] = partial(peers.with_do_mpc(problem), rows)
        discrete = stepping(Estimator(like_the_peers(problem.plant)), table)
        np.testing.assert_allclose(plain().mean, native().mean, rtol=1e-9)
        for other in others.values():
            np.testing.assert_allclose(discrete().mean, other(), rtol=1e-9)
        took = fastest({"no compiler": plain, "compiled": native, "discrete": discrete, **others})
        cases = [("no compiler", "FilterPy", targets[0])]
        if n == 4:
            cases += [("no compiler", "hand-tuned FilterPy", 12), ("no compiler", "do-mpc", 100)]
        else:
            cases.append(("compiled", "FilterPy", targets[1]))
        for ours, peer, target in cases:
            ratio = took[peer] / took[ours]
            measured = f"{ratio:.1f}x ({took[ours] * 1e3:.1f} against {took[peer] * 1e3:.0f} us)"
            yield f"EKF step, {n} states, {ours}", f"{target}x {peer}", measured, ratio >= target
        ratio = took["no compiler"] / took["discrete"]
        limit = "at most 1.5x the time with discrete noise"
        yield f"EKF step, {n} states, no compiler", limit, f"{ratio:.2f}x", ratio <= 1.5


def batch() -> Rows:
    problem, count = peers.heater(), 200_000
    table, rows = logged(problem.plant, count)
    estimator = compiled(problem.plant)
    out = np.empty((count, 8))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("heater_ekf.c")
        library = Path(folder, "ekf.so")
        subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        by_hand = ctypes.CDLL(str(library)).filter
    by_hand.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p]
    ours = partial(estimator.run, estimator.initial_state(), table)
    jax = partial(peers.with_jax(problem), rows)
    took = fastest(
        {"ours": ours, "C": lambda: by_hand(rows.ctypes.data, count, out.ctypes.data), "JAX": jax}
    )
    discrete = compiled(like_the_peers(problem.plant))
    final, _ = discrete.run(discrete.initial_state(), table)
    for theirs in (out[-1, :4], jax()):
        np.testing.assert_allclose(final.mean, theirs, rtol=1e-9)
    each = {name: f"{seconds / count * 1e6:.2f}" for name, seconds in took.items()}
    for peer, target, limit in (
        ("C", "at most 4x the time of hand-written C", 4),
        ("JAX", "less time than a JAX scan", 1),
    ):
        ratio = took["ours"] / took[peer]
        measured = f"{ratio:.2f}x ({each['ours']} against {each[peer]} us)"
        yield "Batch in memory, 4 states, compiled", target, measured, ratio <= limit


def moving_horizon() -> Rows:
    problem, start, count = peers.heater(), 600, 300
    settings = {"estimator.kind": "mhe", "estimator.horizon": peers.HORIZON}
    plant = overridden(problem.plant, settings)
    estimator = Estimator(like_the_peers(plant))
    table, rows = logged(problem.plant, start + count)
    states = [estimator.initial_state()]
    for sample in table:
        states.append(estimator.run(states[-1], sample[None])[0])
    settled, final = states[start + 1], states[-1]
    arrivals = [
        np.column_stack([state.mean, np.linalg.inv(state.covariance)])
        for state in states[-count - peers.HORIZON : -peers.HORIZON]
    ]
    ours = partial(Estimator(plant).run, settled, table[start + 1 :])
    theirs = partial(peers.with_do_mpc_mhe(problem, settled.mean, arrivals), rows[start:])
    sd = np.sqrt(np.diag(final.covariance))
    np.testing.assert_array_less(abs(final.mean - theirs()), 1e-5 * sd)
    took = fastest({"ours": ours, "do-mpc": theirs}, 3)
    ratio = took["do-mpc"] / took["ours"]
    a, b = (f"{t / count * 1e3:.2f}" for t in took.values())
    yield (
        "MHE, 4 states, horizon 10",
        "10x do-mpc",
        f"{ratio:.1f}x ({a} against {b} ms)",
        ratio >= 10,
    )
