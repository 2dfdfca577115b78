"""The reader for MATPOWER case files."""

from dopf.io.matpower.reader import read_matpower

__all__ = ["read_matpower"]
