"""Plants whose output nobody sets."""

from typing import Any

import numpy as np

from dopf.devices.base import Conditions, Devices
from dopf.devices.dynamics import Dynamics
from dopf.devices.fleet import groups_of
from dopf.errors import InputError
from dopf.grid import Limits
from dopf.pytree import Array


class WindFarms(Devices):
    """Wind farms, whose output nobody sets: the uncertain part of a robust dispatch.

    They deliver the signal ``wind``, (..., farms) in MW, for free and at unity power factor. The
    signal ``forecast`` holds what was expected of them a step earlier. Under conditions with no
    signal at all, such as the nominal ones, they are idle.

    Args:
        names: One per farm.
        node: The position of each farm's node, as `Network.nodes_of` gives it.
    """

    def signal(self, conditions: Conditions, name: str) -> Array:
        """The signal ``wind`` or ``forecast``, (..., farms) in MW."""
        if name not in conditions.signals or conditions.signals[name].shape[-1] != self.size:
            raise InputError(
                f"the conditions need the signal '{name}', in MW, with a column for each of the "
                f"{self.size} wind farms"
            )
        return conditions.signals[name]

    def describe(self, conditions: Conditions, state: Any = None) -> Dynamics:
        zero = np.zeros(self.size)
        wind = self.signal(conditions, "wind") if conditions.signals else zero
        return Dynamics(limits=Limits(wind, wind, zero, zero))


def wind_farms(devices: Devices) -> WindFarms | None:
    """The group of wind farms among any devices, if there is one."""
    if len(found := [group for group in groups_of(devices) if isinstance(group, WindFarms)]) > 1:
        raise InputError("the wind farms share one signal, so they must be one group of WindFarms")
    return found[0] if found else None
