"""How a long job tells its caller how far it has got."""

from collections.abc import Callable

Progress = Callable[[float], object]
"""Called now and then with the share of the work that is done."""


def silently(share: float) -> None:
    """A Progress that shows nothing."""
