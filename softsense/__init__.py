"""Soft sensors for lab hardware. The names in `__all__` are the public API.

Each is imported on first use, so that a program pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "drivers.logs.log": ("Log", "LogOptions"),
    "drivers.probing": ("probe",),
    "estimators.analysis": ("Analysis", "Placement", "analyse", "place"),
    "estimators.estimator": ("Estimator",),
    "estimators.records": ("Estimate", "FilterState", "Sample"),
    "plant_configs.errors": ("InputError",),
    "plant_configs.loader": ("load_plant",),
    "plant_configs.schema": ("Plant",),
    "service.dashboard": ("dashboard",),
    "service.server": ("Service",),
    "service.settings": ("Settings",),
    "service.switching_off": ("make_safe",),
    "simulator.bench": ("Bench",),
    "simulator.offline": ("simulate",),
    "softsense.comparing": ("Comparison", "compare"),
    "softsense.compiling": ("compiled",),
    "softsense.files": ("save_plant",),
    "softsense.fitting": ("Fit", "fit"),
    "softsense.identifying.request": ("identify",),
    "softsense.identifying.result": ("Identification",),
    "softsense.logs": ("export", "read_log"),
    "softsense.replaying": ("Replay", "replay"),
    "softsense.reporting": ("report",),
    "softsense.tuning": ("Tuning", "tune"),
}
__all__ = [
    "Analysis",
    "Bench",
    "Comparison",
    "Estimate",
    "Estimator",
    "FilterState",
    "Fit",
    "Identification",
    "InputError",
    "Log",
    "LogOptions",
    "Placement",
    "Plant",
    "Replay",
    "Sample",
    "Service",
    "Settings",
    "Tuning",
    "analyse",
    "compare",
    "compiled",
    "dashboard",
    "export",
    "fit",
    "identify",
    "load_plant",
    "make_safe",
    "place",
    "probe",
    "read_log",
    "replay",
    "report",
    "save_plant",
    "simulate",
    "tune",
]

if TYPE_CHECKING:
    from drivers.logs.log import Log, LogOptions
    from drivers.probing import probe
    from estimators.analysis import Analysis, Placement, analyse, place
    from estimators.estimator import Estimator
    from estimators.records import Estimate, FilterState, Sample
    from plant_configs.errors import InputError
    from plant_configs.loader import load_plant
    from plant_configs.schema import Plant
    from service.dashboard import dashboard
    from service.server import Service
    from service.settings import Settings
    from service.switching_off import make_safe
    from simulator.bench import Bench
    from simulator.offline import simulate
    from softsense.comparing import Comparison, compare
    from softsense.compiling import compiled
    from softsense.files import save_plant
    from softsense.fitting import Fit, fit
    from softsense.identifying.request import identify
    from softsense.identifying.result import Identification
    from softsense.logs import export, read_log
    from softsense.replaying import Replay, replay
    from softsense.reporting import report
    from softsense.tuning import Tuning, tune
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(home), name))
        raise AttributeError(f"module 'softsense' has no attribute {name!r}")
