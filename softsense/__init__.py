"""Soft sensors for lab hardware. The names in `__all__` are the public API.

Each is imported on first use, so that a program pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "drivers.logs.log": ("Log", "LogOptions"),
    "drivers.probing": ("probe",),
    "estimators.analysis.check": ("Analysis", "Placement", "analyse", "place"),
    "estimators.runtime.estimator": ("Estimator", "compiled"),
    "estimators.runtime.records": ("Estimate", "FilterState", "Sample"),
    "plant_configs.schema.errors": ("InputError",),
    "plant_configs.schema.tables": ("Plant",),
    "service.grafana.dashboard": ("dashboard",),
    "service.server": ("Service",),
    "service.settings": ("Settings",),
    "service.loop.safe_values.make_safe_command": ("make_safe",),
    "simulator.bench": ("Bench",),
    "simulator.offline": ("simulate",),
    "softsense.client.client": ("Client", "connect"),
    "softsense.client.errors": ("NotConfirmed", "Refused", "ServiceError", "Unavailable"),
    "softsense.client.results": ("LiveEstimate",),
    "softsense.workflows.compare": ("Comparison", "compare"),
    "softsense.workflows.files": ("save_plant",),
    "softsense.workflows.fit": ("Fit", "fit"),
    "softsense.workflows.identify": ("Identification", "identify"),
    "softsense.workflows.logs": ("export", "read_log"),
    "softsense.workflows.plants": ("load_plant",),
    "softsense.workflows.replay": ("Replay", "replay"),
    "softsense.reports.html": ("report",),
    "softsense.workflows.calibrate": ("Calibration", "calibrate"),
    "softsense.workflows.tune": ("Tuning", "tune"),
}
__all__ = [
    "Analysis",
    "Bench",
    "Calibration",
    "Client",
    "Comparison",
    "Estimate",
    "Estimator",
    "FilterState",
    "Fit",
    "Identification",
    "InputError",
    "LiveEstimate",
    "Log",
    "LogOptions",
    "NotConfirmed",
    "Placement",
    "Plant",
    "Refused",
    "Replay",
    "Sample",
    "Service",
    "ServiceError",
    "Settings",
    "Tuning",
    "Unavailable",
    "analyse",
    "calibrate",
    "compare",
    "compiled",
    "connect",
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
    from estimators.analysis.check import Analysis, Placement, analyse, place
    from estimators.runtime.estimator import Estimator, compiled
    from estimators.runtime.records import Estimate, FilterState, Sample
    from plant_configs.schema.errors import InputError
    from plant_configs.schema.tables import Plant
    from service.grafana.dashboard import dashboard
    from service.loop.safe_values.make_safe_command import make_safe
    from service.server import Service
    from service.settings import Settings
    from simulator.bench import Bench
    from simulator.offline import simulate
    from softsense.client.client import Client, connect
    from softsense.client.errors import NotConfirmed, Refused, ServiceError, Unavailable
    from softsense.client.results import LiveEstimate
    from softsense.reports.html import report
    from softsense.workflows.calibrate import Calibration, calibrate
    from softsense.workflows.compare import Comparison, compare
    from softsense.workflows.files import save_plant
    from softsense.workflows.fit import Fit, fit
    from softsense.workflows.identify import Identification, identify
    from softsense.workflows.logs import export, read_log
    from softsense.workflows.plants import load_plant
    from softsense.workflows.replay import Replay, replay
    from softsense.workflows.tune import Tuning, tune
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(home), name))
        raise AttributeError(f"module 'softsense' has no attribute {name!r}")
