"""From a log to a plant file, by way of `estimators.identification`."""
