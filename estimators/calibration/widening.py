"""By how much the bands must be widened to hold on runs that are still to come.

Noise that is tuned on a fit's own runs is too small for any other, and the runs that were left out
show by how much. But a few runs seldom include the worst day: a band that just holds n of them
misses the next with a chance of 1 / (n + 1). So it gets the allowance that an interval gets when
its sd comes from a small sample: Student's t in place of 1.96.
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from estimators.calibration.left_out import Traces, overall
from estimators.calibration.scores import BAND

_FACTORS = 1.05 ** np.arange(-6, 34)  # from what the largest allowance would undo, up to five
# With fewer runs, each fold learns from so much less than the finished plant that its errors are
# too large already.
_FEWEST_DEGREES_OF_FREEDOM = 5


def needed_widening(traces: Traces) -> float:
    """The factor on every sd; 1 if the bands are wide enough."""
    degrees_of_freedom = max(_independent_errors(traces), _FEWEST_DEGREES_OF_FREEDOM)
    allowance = float(stdtrit(degrees_of_freedom, 0.975)) / BAND
    return max(allowance * _best_factor(traces), 1.0)


def at_best_width(traces: Traces) -> float:
    """The score. A good estimate with too narrow a band can be mended, unlike a vague one."""
    return overall(_widened(traces, max(_best_factor(traces), 1.0)))


def _best_factor(traces: Traces) -> float:
    return float(min(_FACTORS, key=lambda factor: overall(_widened(traces, factor))))


def _widened(traces: Traces, factor: float) -> Traces:
    return {
        stretch: {name: replace(trace, sd=factor * trace.sd) for name, trace in each.items()}
        for stretch, each in traces.items()
    }


@np.errstate(all="ignore")
def _independent_errors(traces: Traces) -> float:
    """About how many the stretches hold: one each if a stretch keeps its error, or else more.

    The mean of k independent errors has 1 / k of their mean square.
    """
    mean_square = square_of_mean = 0.0
    for of_stretch in traces.values():
        for trace in of_stretch.values():
            z = (trace.value - trace.reference) / trace.sd
            z = z[np.isfinite(z)]
            if len(z):
                mean_square += float(np.mean(z**2))
                square_of_mean += float(np.mean(z)) ** 2
    return len(traces) * mean_square / square_of_mean if square_of_mean else np.inf
