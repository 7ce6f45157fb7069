"""Arguments that take several names, where a caller may as well give one."""

from collections.abc import Iterable


def listed(names: Iterable[str]) -> list[str]:
    """A lone string is one name, and not its letters."""
    return [names] if isinstance(names, str) else list(names)
