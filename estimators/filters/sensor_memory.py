"""What a filter remembers about each sensor from one reading to the next."""

from dataclasses import dataclass

from estimators.model.symbols import Symbol


@dataclass(frozen=True)
class Trust:
    """How far a sensor is believed."""

    misfit: Symbol = 0
    """The model has not fitted its recent readings."""
    suspect: Symbol = 0
    """It leapt far from the prediction, and has not yet shown that it is alive."""
    unproven: Symbol = 0
    """It has not been fused since the filter started."""
    settling: Symbol = 0
    """How many more of its readings must agree with the model."""


@dataclass(frozen=True)
class SensorMemory:
    last_reading: Symbol
    repeats: Symbol
    """How many readings in a row have equalled the one before."""
    reversal_rate: Symbol
    """The recent share of readings that reversed direction, signed by the last direction."""
    rejections: Symbol
    """How many readings in a row were rejected on one side, signed by that side."""
    innovation_mean: Symbol
    """A running mean, in standard deviations."""
    excess_nis: Symbol
    """A running mean of the normalised innovation squared, less the expected 1."""
    trust: Trust
    idle_time: Symbol
    """For a sensor with its own period, the seconds since its last reading."""
