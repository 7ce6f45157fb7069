"""The estimators against their peers, which must reach the same estimates.

The peers add a fixed Q at each step, so they are checked against ours with discrete process
noise. What is timed is our default, which integrates the noise.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.moving_log import moving_log
from benchmarks.timing import Rows, fastest
from estimators.arrays import Array
from plant_configs.schema.loader import overridden
from softsense import Estimator, FilterState, Plant, Sample, simulate

_LONGEST_SIMULATED = 2400  # periods
_USERS_LOOP = """
def run(estimator, rows):
    state = estimator.initial_state()
    for row in rows:
        state, estimate = estimator.step(state, Sample(row[0], {{{inputs}}}, {{{readings}}}))
        estimate.{read}
    return state
"""


def like_the_peers(plant: Plant) -> Plant:
    return overridden(plant, {"process_noise": "discrete"})


def logged(plant: Plant, steps: int) -> tuple[Array, Array]:
    """Packed samples for softsense, with no reading at time 0; and the same as the peers' rows."""
    is_short = steps <= _LONGEST_SIMULATED
    log = simulate(plant, steps, 0) if is_short else moving_log(plant, steps + 1)
    inputs = len(plant.inputs)
    table = np.column_stack([log[name] for name in ("time", *plant.inputs, *plant.measurements)])
    table[0, 1 + inputs :] = np.nan
    return table, np.hstack([table[:-1, 1 : 1 + inputs], table[1:, 1 + inputs :]])


def stepping(plant: Plant, table: Array, all_values: bool = False) -> Callable[[], FilterState]:
    """As a user's loop goes: make a Sample from a row, step, and read a value."""
    estimator, name = Estimator(plant), next(iter(plant.states))
    rows = table.tolist()
    # A user writes the names out, as in {"T2": row[4]}, and so does this line for any plant.
    inputs, readings = (
        ", ".join(f"{each!r}: row[{first + i}]" for i, each in enumerate(names))
        for first, names in ((1, plant.inputs), (1 + len(plant.inputs), plant.measurements))
    )
    read = f"values[{name!r}].value" if all_values else f"value({name!r})"
    loop = compile(_USERS_LOOP.format(inputs=inputs, readings=readings, read=read), "", "exec")
    defined: dict[str, Any] = {"Sample": Sample}
    exec(loop, defined)
    return partial(defined["run"], estimator, rows)


def steps() -> Rows:
    for problem, target in ((peers.heater(), 20), (peers.chain(20), 10), (peers.chain(80), 5)):
        plant = problem.plant
        table, rows = logged(plant, 1000)
        work = f"EKF step, {len(plant.estimated)} states"
        ours = {
            work: stepping(plant, table),
            f"{work}, read from `values`": stepping(plant, table, all_values=True),
        }
        others = {"FilterPy": partial(peers.with_filterpy(problem), rows)}
        if plant.name == "heater_mixer":
            others["do-mpc"] = partial(peers.with_do_mpc(problem), rows)
        discrete = stepping(like_the_peers(plant), table)
        for other in others.values():
            np.testing.assert_allclose(discrete().mean, other(), rtol=1e-9)
        took = fastest({**ours, "discrete": discrete, **others})
        for way, peer in product(ours, others):
            ratio, least = took[peer] / took[way], 150 if peer == "do-mpc" else target
            measured = f"{ratio:.1f}x ({took[way] * 1e3:.1f} against {took[peer] * 1e3:.0f} us)"
            yield way, f"{least}x {peer}", measured, ratio >= least
        ratio = took[work] / took["discrete"]
        yield work, "at most 1.5x the time with discrete noise", f"{ratio:.2f}x", ratio <= 1.5


def batch() -> Rows:
    problem, count = peers.heater(), 200_000
    table, rows = logged(problem.plant, count)
    estimator = Estimator(problem.plant)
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
    discrete = Estimator(like_the_peers(problem.plant))
    final, _ = discrete.run(discrete.initial_state(), table)
    for theirs in (out[-1, :4], jax()):
        np.testing.assert_allclose(final.mean, theirs, rtol=1e-9)
    each = {name: f"{seconds / count * 1e6:.2f}" for name, seconds in took.items()}
    for peer, target, limit in (
        ("C", "at most 2.5x the time of hand-written C", 2.5),
        ("JAX", "less time than a JAX scan", 1),
    ):
        ratio = took["ours"] / took[peer]
        measured = f"{ratio:.2f}x ({each['ours']} against {each[peer]} us)"
        yield "Batch in memory, 4 states", target, measured, ratio <= limit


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
