"""Switching off: the safe values that are owed, and writing them."""
