"""Drive one input with a random binary signal, so that the journal is worth fitting.

export SOFTSENSE_TOKEN=choose-one
softsense demo --set devices.daq.channels.I1.writable=true
python examples/excite.py I1 35 55 --hold 100 400
"""

import random
from itertools import islice

from rest_client import Rig, common_arguments


def main() -> None:
    parser = common_arguments(__doc__, "heater_mixer")
    parser.add_argument("input")
    parser.add_argument("low", type=float)
    parser.add_argument("high", type=float)
    parser.add_argument("--hold", type=int, nargs=2, default=[30, 150], metavar="TICKS")
    arguments = parser.parse_args()
    rig = Rig(arguments.url, arguments.rig)
    level = arguments.low
    other = arguments.high
    switch_at = 0
    for estimate in islice(rig.estimates(), arguments.ticks):
        if estimate["seq"] >= switch_at:
            level, other = other, level
            switch_at = estimate["seq"] + random.randint(*arguments.hold)
            print(f"seq {estimate['seq']}: {arguments.input} = {level:g}")
        # Written every tick: a controller that goes quiet gets the safe value instead.
        rig.write({arguments.input: level})


if __name__ == "__main__":
    main()
