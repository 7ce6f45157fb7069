"""A plant's parameters and noise from its logs, and how far to believe them."""
