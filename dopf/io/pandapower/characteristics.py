"""The curves of pandapower 2.x that give a transformer's impedance at each tap position."""

import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from dopf.pytree import Array


def characteristic(saved: Any) -> Callable[[float], Array] | None:
    """The function that a saved ``Characteristic`` or ``SplineCharacteristic`` stands for."""
    try:
        fields = json.loads(text) if isinstance(text := saved["_object"], str) else saved["_object"]
        x, y = (_points(fields[name]) for name in ("x_vals", "y_vals"))
        options = fields | fields.get("kwargs", {})
        match saved["_class"], fields.get("interpolator_kind", "interp1d"):
            case "Characteristic", _:
                return functools.partial(np.interp, xp=x, fp=y)
            case "SplineCharacteristic", "Pchip":
                return interpolate.PchipInterpolator(x, y)
            case "SplineCharacteristic", "interp1d":
                kind, beyond = options.get("kind", "quadratic"), options.get("fill_value")
                beyond = "extrapolate" if beyond in (None, "extrapolate") else _ends(beyond)
                return interpolate.interp1d(x, y, kind, bounds_error=False, fill_value=beyond)
    except (KeyError, TypeError, ValueError, NotImplementedError, RecursionError):
        pass
    return None


def _points(saved: Any) -> Array:
    """Numbers from a list, or from the wrapper of an array or a tuple."""
    saved = saved["_object"] if isinstance(saved, dict) else saved
    cells = saved if isinstance(saved, list) else [saved]
    return np.array([x["_object"] if isinstance(x, dict) else x for x in cells], float)


def _ends(saved: Any) -> tuple[float, float]:
    values = _points(saved)
    return values[0], values[-1]
