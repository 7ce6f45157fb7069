"""Drive one input with a random binary signal, so that the journal is worth fitting.

export SOFTSENSE_TOKEN=choose-one
softsense demo --set devices.daq.channels.I1.writable=true
python examples/excite.py I1 35 55 --hold 100 400
"""

import random
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from itertools import islice

import softsense


def main() -> None:
    parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--rig", default="heater_mixer")
    parser.add_argument("--ticks", type=int, help="stop after this many estimates")
    parser.add_argument("input")
    parser.add_argument("low", type=float)
    parser.add_argument("high", type=float)
    parser.add_argument("--hold", type=int, nargs=2, default=[30, 150], metavar="TICKS")
    arguments = parser.parse_args()
    rig = softsense.connect(arguments.url, rig=arguments.rig)
    level = arguments.low
    other = arguments.high
    switch_at = 0
    for estimate in islice(rig.stream(skip=True), arguments.ticks):
        if estimate.seq >= switch_at:
            level, other = other, level
            switch_at = estimate.seq + random.randint(*arguments.hold)
            print(f"seq {estimate.seq}: {arguments.input} = {level:g}")
        # Written every tick: a controller that goes quiet gets the safe value instead.
        rig.write({arguments.input: level})


if __name__ == "__main__":
    try:
        main()
    except softsense.ServiceError as error:
        # Stopping is safe: the service writes the safe values once we have gone quiet.
        raise SystemExit(error) from None
