"""Logs as people save them. `reader.read_log` is the way in.

A format (`delimited`, `labview_lvm`, `excel`, `tdms`) gives a table of columns. `time_axis` finds
its time column, which `time_stamps` parses, and `binding` matches the rest to a plant. All of
them go through a column in blocks, so it may be in memory or in a scratch file (`series`).
"""
