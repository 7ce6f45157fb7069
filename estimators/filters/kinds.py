"""The table of estimators. docs/adding-an-estimator.md shows how to add one."""

from plant_configs.schema.errors import InputError, unknown

# What a plant file gives as `estimator.kind`, and its class. The file is imported when it is used.
KINDS = {
    "ekf": "estimators.filters.ekf:Ekf",
    "ukf": "estimators.filters.ukf:Ukf",
    "mhe": "estimators.filters.mhe:Mhe",
    "kf": "estimators.filters.kf:KalmanFilter",
    "luenberger": "estimators.filters.luenberger:Luenberger",
    "open-loop": "estimators.filters.open_loop:OpenLoop",
}


def check_kind(kind: str, place: str) -> None:
    if kind not in KINDS:
        raise InputError(f"{place}: estimator.kind: {unknown('kind', kind, KINDS)}")
