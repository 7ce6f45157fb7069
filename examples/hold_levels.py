"""Hold the quadruple tank's lower levels by feedback from all four estimated levels.

export SOFTSENSE_TOKEN=choose-one
softsense demo --set devices.plc.channels.v1.writable=true \\
               --set devices.plc.channels.v2.writable=true
python examples/hold_levels.py --levels 14 11
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_are

import softsense

LEVELS = np.array([12.4, 12.7, 1.8, 1.4])  # cm, where the model is linearised
PUMPS = np.array([3.0, 3.0])  # V
PERIOD = 1.0  # s


def design() -> NDArray[np.float64]:
    """The LQ gain on the four levels and on the integrals of the two errors."""
    area = np.array([28, 32, 28, 32])
    outlet = np.array([0.071, 0.057, 0.071, 0.057])
    drain = outlet * np.sqrt(981 / (2 * LEVELS))
    A, B = np.zeros((6, 6)), np.zeros((6, 2))
    A[:4, :4] = (np.eye(4, k=2) - np.eye(4)) * drain / area[:, None]
    A[4:, :2] = np.eye(2)
    B[:4] = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35] / area[:, None]
    cost = solve_continuous_are(A, B, np.diag([1, 1, 0.1, 0.1, 2e-3, 2e-3]), np.eye(2))
    return np.asarray(B.T @ cost)


def main() -> None:
    parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--rig", default="quadruple_tank")
    parser.add_argument("--ticks", type=int, help="stop after this many estimates")
    parser.add_argument("--levels", type=float, nargs=2, default=[14, 11], metavar="CM")
    arguments = parser.parse_args()
    rig = softsense.connect(arguments.url, rig=arguments.rig)
    gain = design()
    integral = np.zeros(2)
    target = np.concatenate([arguments.levels, LEVELS[2:]])
    for estimate in islice(rig.stream(skip=True), arguments.ticks):
        if estimate.quality not in ("good", "degraded"):
            continue  # never steer by the model alone
        levels = np.array([estimate.values[f"h{i}"].value for i in (1, 2, 3, 4)])
        wanted = PUMPS - gain @ np.concatenate([levels - target, integral])
        pumps = wanted.clip(0, 10)
        integral += PERIOD * (levels - target)[:2] * (pumps == wanted)  # no wind-up
        rig.write({"v1": pumps[0], "v2": pumps[1]})
        print("levels", levels.round(2), "pumps", pumps.round(2))


if __name__ == "__main__":
    try:
        main()
    except softsense.ServiceError as error:
        # Stopping is safe: the service writes the safe values once we have gone quiet.
        raise SystemExit(error) from None
