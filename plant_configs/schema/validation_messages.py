"""Pydantic's findings in the words of a plant file: the dotted key, the cause and the cure."""

from pydantic_core import ErrorDetails

from plant_configs.schema.errors import KeyProblem, quoted

_NOT_KEYS = ("[key]", "int", "float")  # pydantic's own steps in the path to an error
_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "literal_error": "{expected}",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than_equal": "a number of at most {le:g}",
    "too_short": "at least {min_length} entries",
    "too_long": "at most {max_length} entries",
    "string_too_long": "at most {max_length} characters",
    "string_pattern_mismatch": "text that matches {pattern}",
}


def explain(error: ErrorDetails) -> tuple[str, str]:
    """The dotted key, and what is wrong with it."""
    path = [str(part) for part in error["loc"] if part not in _NOT_KEYS]
    context, kind = error.get("ctx", {}), error["type"]
    raised = context.get("error")
    if isinstance(raised, KeyProblem):
        path.append(raised.key)
    if isinstance(raised, ValueError):
        cause = str(raised)
    elif kind == "missing":
        cause = "missing; add format = 1" if path == ["format"] else "missing; add it"
    elif kind in _EXPECTED:
        cause = f"expected {_EXPECTED[kind].format(**context)}, found {quoted(error['input'])}"
    else:
        cause = error["msg"]
    return ".".join(path), cause
