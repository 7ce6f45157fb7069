"""Logs as people save them. `reader.read_log` is the way in."""
