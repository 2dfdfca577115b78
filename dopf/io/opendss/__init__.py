"""OpenDSS circuits, compiled and solved by the engine of OpenDSSDirect.py."""

from dopf.io.opendss.reader import read_opendss

__all__ = ["read_opendss"]
