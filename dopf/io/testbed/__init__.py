"""The reader for test beds of active network management."""

from dopf.io.testbed.reader import LEVELS, Bed, Flexibility, builtin_testbeds, read_testbed

__all__ = ["LEVELS", "Bed", "Flexibility", "builtin_testbeds", "read_testbed"]
