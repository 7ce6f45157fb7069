"""The plant file that `softsense new` starts a rig with."""

import re
from importlib.resources import files

from plant_configs.schema.loader import read_plant_text


def starter_text(name: str, like: str | None = None) -> str:
    """The commented starter, or a copy of the plant `like`, under a new name."""
    text = (
        read_plant_text(like)
        if like
        else files("plant_configs").joinpath("starter.txt").read_text()
    )
    return re.sub(r"(?m)^name\s*=.*", f'name = "{as_label(name)}"', text, count=1)


def as_label(name: str) -> str:
    """A file's name, made fit to be a rig's."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", name)[:64] or "my_rig"
