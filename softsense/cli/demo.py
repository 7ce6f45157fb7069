"""Two simulated rigs and the service that estimates them, joined only by their wires."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.table import Table

from plant_configs.schema.overrides import Overrides
from service.demo_truth import Truth
from service.server import Service
from service.settings import Settings
from simulator.bench import Bench
from softsense.cli.serving import announce, until_stopped
from softsense.workflows.plants import load_plants

RIGS = ("heater_mixer", "quadruple_tank")


def run_demo(settings: Settings, overrides: Overrides, keep_data: bool) -> list[str]:
    """Gives the safe values that are still owed at the end.

    Unless `keep_data`, the journals go to a temporary folder, so that each demo starts anew.
    """
    with until_stopped() as running, ExitStack() as stack:
        if not keep_data:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="softsense-demo-"))
            settings = replace(settings, data_dir=Path(folder))
        benches, truths = {}, {}
        for plant in load_plants(RIGS, overrides):
            truth = truths[plant.name] = Truth(plant.published)
            bench = Bench(plant, speed=settings.speed, anywhere=True, watch=truth.add)
            benches[plant.name] = stack.enter_context(bench)
        service = stack.enter_context(Service([b.wired_plant for b in benches.values()], settings))
        for name, rig in service.rigs.items():
            rig.truth = truths[name]
        announce(service)
        console = Console(markup=False, highlight=False)
        live = stack.enter_context(Live(console=console)) if console.is_terminal else None
        while running(1 if live else 5):
            for bench in benches.values():
                bench.check()
            (live.update if live else console.print)(_comparison(service, benches))
    return service.owed


def _comparison(service: Service, benches: dict[str, Bench]) -> Table:
    table = Table("rig", "quantity", box=None)
    for heading in ("estimate", "sd", "truth"):
        table.add_column(heading, justify="right")
    table.add_column("unit")
    for name, rig in service.rigs.items():
        seconds, truth = benches[name].rig.truth()
        labels = iter([name, f"  at {seconds:.0f} s"])
        for quantity, v in rig.tick.estimate.values.items() if rig.tick else ():
            figures = ("-", "-") if v.value is None else (f"{v.value:.3f}", f"{v.sd:.3f}")
            table.add_row(next(labels, ""), quantity, *figures, f"{truth[quantity]:.3f}", v.unit)
    return table
