"""Logs as people save them. `reader.read_log` is the way in, and a log goes through these stages.

1. A format gives a table of columns. `delimited` (with `dialect`, `captures` and `labview_lvm`) and
   `excel` go by rows of cells: `sections` finds the tables, `header` their headings, and
   `table_builder` fills the columns. `tdms`, `matlab`, `parquet` and `data_frames` go by `arrays`.
2. `time_axis` gives it seconds: `channel_clocks` merges times that each channel has for itself,
   `clocks` chooses the clock, `calendars` and `time_stamps` parse it, `long_tables` makes a column
   of each series, and `direction` sees that time runs forwards.
3. `unit_columns` gives readings the unit beside them, and `fault_codes` empties what is none.
4. `binding` matches columns to a plant, and `units` converts them.

They go through a column in blocks, so it may be in memory or in a scratch file (`series`).
"""
