"""The name that the consensus study has for no control."""

from dopf.policies.uncontrolled import Uncontrolled


class Uncoordinated(Uncontrolled):
    """As `Uncontrolled`."""
