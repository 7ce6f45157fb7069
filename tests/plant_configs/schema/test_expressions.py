import math
from contextlib import suppress

import casadi as ca
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from estimators.model.operations import SYMBOLS
from plant_configs.schema.expressions import ELEMENTARY, FLOATS, STRICT_FLOATS, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3*x^2", 14),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x**-1", 0.5),
        ("7/2", 3.5),
        ("max(1, x, -5) + min(x, 0.5)", 2.5),
        ("cos(pi) + abs(-x)", 1),
        ("  1 +\n x", 3),
        ("sign(-x) + 10*sign(x - 2) + floor(-x/4)", -2),
        ("where(x > 2, 1/(x - 2), 5) + where(x <= 2, 10, log(-x))", 15),
        ("where(x >= 2, 1, 0) + where(x < 2, 10, 0)", 1),
        ("interp(x, [-1, 1, 5], [0, x, 6])", 3),
    ],
)
def test_arithmetic_follows_the_school_rules(text, value):
    assert parse(text).evaluate({"x": 2.0}, FLOATS) == value


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "x[0]",
        "lambda: 1",
        "x if x else 1",
        "x < 1",
        "x // 2",
        "where(x, 1, 2)",
        "where(x == 1, 1, 2)",
        "where(0 < x < 1, 1, 2)",
        "where(x > 1, 1)",
        "atan2(x)",
        "sin(x=1)",
        "[1, 2]",
        "interp(x, [0, 0], [1, 2])",
        "interp(x, [0], [1])",
        "interp(x, [0, x], [1, 2])",
        "interp(x, [0, 1], [1, 2, 3])",
        "sqrt(*x)",
        "open(x)",
        "1j",
        "True",
        "1,5",
        "2 x",
        "",
        "1e999",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
        "x+" * 4000 + "x",
        "x+" * 6000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_bounded_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse(text)


@pytest.mark.parametrize("name", [*ELEMENTARY, "floor", "atan2"])
def test_each_function_is_that_of_math(name):
    arguments = (0.3, -0.7) if name == "atan2" else (0.3,)
    call, expected = parse(f"{name}({str(arguments)[1:-1]})"), getattr(math, name)(*arguments)
    assert call.evaluate({}, STRICT_FLOATS) == expected
    assert float(call.evaluate({}, SYMBOLS)) == pytest.approx(expected, rel=1e-14)


def test_a_quantity_may_have_the_name_of_a_later_function():
    expression = parse("sign*sign(where) + where(where > 0, 1, 2)").substituted({"where": "-3"})
    assert expression.evaluate({"sign": 5.0}, FLOATS) == -3


formulas = st.recursive(
    st.sampled_from(["x", "y", "pi", "2.0", "0.5", "3e-1"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh", "abs"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("sqrt(1 + ({})**2)".format, inner)
    ),
    max_leaves=10,
)


@given(formulas, st.floats(0.1, 3), st.floats(-3, -0.1))
def test_floats_and_casadi_agree_with_python(text, x, y):
    try:
        expected = eval(text, vars(math) | {"x": x, "y": y})
    except ZeroDivisionError:
        assume(False)
    assert parse(text).evaluate({"x": x, "y": y}, STRICT_FLOATS) == pytest.approx(expected)
    compiled = parse(text).evaluate({"x": ca.SX(x), "y": ca.SX(y)}, SYMBOLS)
    assert float(compiled) == pytest.approx(expected)


@given(st.text(max_size=40) | st.text("xy1.e+-*/^(), minsqrt[]<>=", max_size=30))
@pytest.mark.slow
def test_any_text_is_either_refused_or_can_be_evaluated(text):
    with suppress(ValueError):
        expression = parse(text)
        scope = {name: ca.SX.sym("v") for name in expression.names}
        assert expression.evaluate(scope, SYMBOLS).shape == (1, 1)
