"""The commands. Each parses, calls the Python API and prints.

Imports are inside them, so that each loads only what it needs.
"""
