"""OpenDSS circuits, compiled and solved by the engine of OpenDSSDirect.py."""

from dopf.io.opendss.reader import read_opendss
from dopf.io.opendss.simulator import OpenDSSSimulator

__all__ = ["OpenDSSSimulator", "read_opendss"]
