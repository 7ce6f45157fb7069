"""Machine code against CasADi's interpreter."""

import gc
import logging
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators.model.operations import SYMBOLS
from estimators.runtime.kernel import Kernel
from plant_configs.schema.expressions import ELEMENTARY
from plant_configs.schema.loader import shipped
from softsense import Estimator, LogOptions, Sample, compiled, load_plant, simulate
from softsense.workflows.experiments import bind

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.7, 1e-310, 1e300, math.inf, -math.inf, math.nan]
TWO_SIDED = [SYMBOLS[name] for name in ("+", "-", "*", "/", "**", "min", "max", "atan2")]
TWO_SIDED += [ca.lt, ca.le, ca.eq, ca.ne, ca.logic_and, ca.logic_or]
TWO_SIDED += [lambda condition, x: ca.if_else(condition, x, 3)]
ONE_SIDED = [SYMBOLS[name] for name in (*ELEMENTARY, "sqrt", "abs")]
ONE_SIDED += [ca.sqrt, ca.sign, ca.floor, ca.ceil, ca.logic_not]
ONE_SIDED += [lambda x: -x, lambda x: x * x, lambda x: 2 * x, lambda x: 1 / x]
TROUBLE = [
    {"at": 100, "fault": "spike", "on": "h1", "size": 9},
    {"at": 200, "set": {"h2": 20}},
    {"at": 300, "set": {"v1": 0}},
    {"at": 400, "set": {"v2": 0}},
]

trees = st.recursive(
    st.sampled_from([0, 1, 2]) | st.sampled_from(AWKWARD[2:9]),
    lambda tree: (
        st.tuples(st.sampled_from(ONE_SIDED), tree)
        | st.tuples(st.sampled_from(TWO_SIDED), tree, tree)
    ),
    max_leaves=8,
)


def evaluated(tree, variables):
    if isinstance(tree, tuple):
        return tree[0](*(evaluated(branch, variables) for branch in tree[1:]))
    return variables[tree] if isinstance(tree, int) else type(variables[0])(tree)


def assert_same_results(function, points):
    interpreted, machine = Kernel(function), Kernel(function)
    machine.compile()
    assert machine.program
    for point in points:
        for kernel in (interpreted, machine):
            assert kernel(*(np.asarray(each, float).tobytes() for each in point))
        for ours, theirs in zip(machine.numbers, interpreted.numbers, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-300, err_msg=str(point))


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
@settings(max_examples=40)
@given(st.lists(trees, min_size=4, max_size=4), st.integers(0, 1000))
@pytest.mark.slow
def test_random_expressions_and_their_slopes_agree_even_on_nan_and_infinity(symbols, forest, seed):
    variables = [symbols.sym(name, 11) for name in "abc"]
    results = [evaluated(tree, variables) for tree in forest]
    if symbols is ca.SX:
        results += [ca.jacobian(result, variables[0]) for result in results]
    random = np.random.default_rng(seed)
    points = [*random.choice(AWKWARD, (6, 3, 11)), *random.normal(size=(2, 3, 11))]
    assert_same_results(ca.Function("random", variables, results), points)


@settings(max_examples=40)
@given(st.lists(st.integers(1, 23), min_size=3, max_size=3), st.integers(0, 1000))
@pytest.mark.slow
def test_matrix_algebra_agrees_on_random_patterns(sizes, seed):
    (n, m, k), random = sizes, np.random.default_rng(seed)

    def matrix(*shape):
        filled = random.random(shape) < random.choice([0.1, 0.5, 1, 1])
        return ca.MX.sym("M", ca.sparsify(ca.DM(filled.astype(float))).sparsity())

    A, B, C = arguments = [matrix(n, m), matrix(m, k), matrix(n, k)]
    changed = ca.MX(C)
    changed[0, :] = B[-1, :]
    results = [A @ B + C, (B.T @ A.T).T * C, ca.vertcat(B, C)[::2, :], ca.diagcat(A, B), changed]
    results += [
        ca.mac(A, B, C),
        ca.norm_fro(A),
        ca.sum1(C),
        ca.repmat(B, 2, 3),
        ca.horzsplit(A)[-1],
    ]
    points = [[random.uniform(1, 2, each.nnz()) for each in arguments] for _ in range(2)]
    assert_same_results(ca.Function("algebra", arguments, results), points)


def samples_of(plant, periods):
    samples = bind(plant, simulate(plant, periods * plant.period, 0), (), LogOptions()).samples
    return np.delete(samples, slice(20, 40), axis=0)


def assert_same_estimates(plant, samples):
    reference, ours = Estimator(plant, compile="never"), Estimator(plant)
    end, expected = reference.run(reference.initial_state(), samples)
    state, stepped = ours.initial_state().data, []
    for sample in samples:
        state, estimate = ours.advance(state, sample.tobytes())
        stepped.append(np.frombuffer(estimate))
    last, scanned = ours.run(ours.initial_state(), samples)
    np.testing.assert_allclose(stepped, expected, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(scanned, expected, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(last.covariance, end.covariance, rtol=1e-9, atol=1e-15)


@pytest.mark.slow
def test_a_run_with_spikes_jumps_a_gap_and_empty_tanks_gives_the_interpreters_estimates():
    tanks = load_plant("quadruple_tank", {"simulation.events": TROUBLE})
    assert_same_estimates(tanks, samples_of(tanks, 520))


QUICK = {("cstr", "ukf"), ("cstr", "mhe"), ("tclab", "kf"), ("tubular_reactor", "ekf")}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=() if (name, kind) in QUICK else pytest.mark.slow)
        for name in shipped()
        for kind in ("ekf", "ukf", "mhe", "kf", "open-loop")
    ],
)
def test_every_shipped_plant_and_kind_is_built_and_gives_the_interpreters_estimates(
    name, kind, caplog
):
    caplog.set_level(logging.INFO, "estimators")
    plant = load_plant(name, {"estimator.kind": kind})
    assert_same_estimates(plant, samples_of(plant, 60))
    assert "interpreted" not in caplog.text


def test_what_cannot_be_built_is_interpreted(caplog):
    caplog.set_level(logging.INFO, "estimators")
    x = ca.SX.sym("x")
    kernel = Kernel(ca.Function("odd", [x], [ca.erf(x)]))
    kernel.compile()
    assert kernel(np.float64(0.3).tobytes())
    assert kernel.numbers[0][0] == pytest.approx(math.erf(0.3))
    assert "odd is interpreted" in caplog.text


@pytest.mark.parametrize(
    "hindrance",
    [
        "sys.modules['llvmlite'] = None",
        "os.environ['SOFTSENSE_CC'] = 'none'",
        "import llvmlite.binding as b; b.check_jit_execution = lambda: os.stat('')",
    ],
    ids=["missing", "switched off", "forbidden"],
)
@pytest.mark.slow
def test_without_llvm_a_step_gives_the_same(hindrance):
    program = f"""
import os, sys
{hindrance}
from softsense import Sample, compiled, load_plant
from estimators.runtime.machine_code import llvm
estimator = compiled(load_plant("heater_mixer"))
state, _ = estimator.step(estimator.initial_state(), Sample(0))
print(estimator.step(state, Sample(1, {{}}, {{"T2": 314}}))[1].value("T1"))
assert llvm.build.cache_info().misses == 0
"""
    estimator = compiled(load_plant("heater_mixer"))
    state, _ = estimator.step(estimator.initial_state(), Sample(0))
    _, estimate = estimator.step(state, Sample(1, {}, {"T2": 314}))
    printed = subprocess.check_output([sys.executable, "-c", program])
    assert float(printed) == pytest.approx(estimate.value("T1"), rel=1e-12)


def test_rows_of_the_wrong_size_or_type_never_reach_machine_code():
    estimator = Estimator(load_plant("heater_mixer"))
    state, sample = estimator.initial_state().data, estimator.layout.pack(Sample(0))
    assert estimator.advance(bytearray(state), sample) == estimator.advance(state, sample)
    for wrong in ((state[:-8], sample), (state, sample + sample), (None, sample), (state, "text")):
        with pytest.raises((ValueError, TypeError)):
            estimator.advance(*wrong)


def test_steps_leak_no_objects_whether_plain_or_in_trouble():
    estimator = Estimator(load_plant("heater_mixer"), compile="now")
    state, _ = estimator.step(estimator.initial_state(), Sample(0))

    def blocks_after_steps():
        for _ in range(2000):
            estimator.step(state, Sample(1, {}, {"T2": 314}))[1].values  # noqa: B018
            estimator.step(state, Sample(8))
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks_after_steps()
    assert blocks_after_steps() - before < 500


def test_one_estimator_serves_threads_that_step_and_run_at_once():
    plant = load_plant("tubular_reactor")
    estimator, samples = Estimator(plant), samples_of(plant, 60)
    expected, _ = estimator.run(estimator.initial_state(), samples)

    def last_state(by_steps):
        if not by_steps:
            return estimator.run(estimator.initial_state(), samples)[0].data
        state = estimator.initial_state().data
        for sample in samples:
            state, _ = estimator.advance(state, sample.tobytes())
        return state

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(last_state, [True, False] * 6):
            np.testing.assert_allclose(np.frombuffer(found), np.frombuffer(expected.data), 1e-9)


def test_values_and_samples_are_still_plain_frozen_records():
    estimator = Estimator(load_plant("heater_mixer"))
    _, estimate = estimator.step(estimator.initial_state(), sample := Sample(0))
    value = estimate.values["beta"]
    assert type(estimate.values) is dict
    assert value == type(value)(estimate.value("beta"), estimate.sd("beta"), "")
    assert (value.value, value.sd) == pytest.approx((0.8, 0.2))
    assert pickle.loads(pickle.dumps((estimate, value, sample))) == (estimate, value, sample)
    assert sample.inputs is not Sample(0).inputs
    for record, name in ((value, "sd"), (sample, "time")):
        with pytest.raises(AttributeError):
            setattr(record, name, 1)
