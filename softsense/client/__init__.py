"""A client of a running service, for control code and for programs that push samples."""
