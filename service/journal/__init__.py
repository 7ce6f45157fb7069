"""Each rig's SQLite file: the stored format, and all SQL."""
