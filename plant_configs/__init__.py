"""The shipped plant files, their schema and their loader."""
