"""One file for each kind of estimator, and what they share: gating and bounds."""
