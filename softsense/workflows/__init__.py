"""The public functions: bind a log to a plant, call `estimators`, return a result."""
