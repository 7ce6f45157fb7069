"""Prints the figures of docs/performance.md. Arguments choose benchmarks by name."""

import os
import sys
import warnings

# On matrices this small, more threads only slow the peers down.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import commands, crowding, filters, serving, stiff, tuning

BENCHMARKS = (
    filters.steps,
    filters.batch,
    stiff.stiff_step,
    commands.first_step,
    commands.long_replay,
    tuning.tank_tuning,
    filters.moving_horizon,
    serving.fast_rig,
    serving.many_rigs,
    serving.footprint,
    commands.help_page,
    serving.week_of_history,
    serving.replug,
    crowding.crowded_writes,
)
warnings.simplefilter("ignore", FutureWarning)  # from do-mpc
known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
if not known.keys() >= set(sys.argv[1:]):
    sys.exit(f"choose from {', '.join(known)}")
print("| Benchmark | Work | Target | Measured | |\n|---|---|---|---|---|")
for name in sys.argv[1:] or known:
    for work, target, measured, met in known[name]():
        print(
            f"| `{name}` | {work} | {target} | {measured} | {'met' if met else '**missed**'} |",
            flush=True,
        )
