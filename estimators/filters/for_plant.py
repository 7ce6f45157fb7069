"""The filter that a plant file asks for, on its model."""

from dataclasses import replace
from pkgutil import resolve_name

from estimators.filters.interface import Filter
from estimators.filters.kf import StationaryKalmanFilter
from estimators.filters.kinds import KINDS, check_kind
from estimators.model.equations import Model
from estimators.model.linear import linearise
from plant_configs.schema.tables import Plant


def build_filter(plant: Plant, negligible_change: float = 0) -> Filter:
    """Raises InputError. `Model` says what a `negligible_change` is."""
    settings = plant.estimator
    check_kind(settings.kind, plant.name)
    model = Model.of(plant)
    if settings.linearises:
        model = linearise(model).as_model()
    model = replace(model, negligible_change=negligible_change)
    if settings.stationary and settings.kind in ("kf", "ekf"):
        return StationaryKalmanFilter(model)
    method: Filter = resolve_name(KINDS[settings.kind])(model)
    return method


def build_kalman_filter(plant: Plant, negligible_change: float = 0) -> Filter:
    """The time-varying Kalman filter on the plant's model, whatever its kind: for offline work."""
    linear = plant.estimator.linearises
    settings = plant.estimator.changed(kind="ekf", form="current", linear=linear, stationary=False)
    return build_filter(plant.changed(estimator=settings), negligible_change)
