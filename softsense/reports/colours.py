"""The colours of all figures."""

BLUE, ORANGE, INK = "#2563c9", "#d9730d", "#1b2230"
