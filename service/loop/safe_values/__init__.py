"""Switching off. A safe value is owed from any other write until it is known to be in place.

`writer` writes it. Nothing here depends on a rig's ticks, so it works with no loop running too.
"""
