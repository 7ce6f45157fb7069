"""Models from data alone."""
