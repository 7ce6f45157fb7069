"""The quadruple tank with 200 outputs, served with a journal that is already long."""

from contextlib import closing

from service.journal.entries import Tick, wall_stamp
from service.journal.writer import Journal
from softsense import Estimator, Sample, load_plant, save_plant

OUTPUTS = {f"outputs.y{i}": f"h1 + {i + 1} * h3" for i in range(200)}


def serve_wide_rig(lab, ticks, **options):
    patient = {"devices.plc.channels.v1.writable": True, "devices.plc.timeout": 5}
    sim = lab.sim("quadruple_tank", patient, speed=5)
    plant = load_plant("quadruple_tank", OUTPUTS)
    save_plant(plant, lab.folder / "wide.toml")
    estimator = Estimator(plant)
    sample = Sample(0, {"v1": 3, "v2": 3}, {"h1": 6.2, "h2": 6.3})
    state, estimate = estimator.step(estimator.initial_state(), sample)
    start = wall_stamp() - ticks * 10**9
    (lab.folder / "data").mkdir()
    with closing(Journal(lab.folder / "data/quadruple_tank.sqlite", plant)) as journal:
        for seq in range(1, ticks + 1):
            tick = Tick(seq, start + (seq - 1) * 10**9, 0, 0, estimate)
            journal.append(tick, [sample], state, None)
    service = lab.serve("wide.toml", *sim.wired[1:], **options)
    service.until(lambda estimate: estimate["seq"] > ticks)
    return service
