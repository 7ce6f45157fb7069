"""Everything that produces a figure in the docs."""
