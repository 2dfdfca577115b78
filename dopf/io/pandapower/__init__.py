"""pandapower nets, as objects or JSON files."""

from dopf.io.pandapower.reader import convert_net, is_net, read_pandapower

__all__ = ["convert_net", "is_net", "read_pandapower"]
