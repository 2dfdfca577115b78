"""Loads and generators whose rated kV belongs to another voltage level than their bus's."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dopf.errors import listing

#: Multiples of the rated voltage that fit. A factor of sqrt(3), the usual slip, lies outside.
_FITTING = (0.8, 1.25)


def describe_misfits(misfits: dict[str, str]) -> str:
    """A sentence on some of the `misrated` elements."""
    return (
        f"The rated kV does not fit the bus for {listing(list(misfits.values()), most=5)}. "
        "OpenDSS makes such an element an impedance, whose power is not its kW; give kV between "
        "the phases, or across the element if it has one phase."
    )


def misrated(engine: Any, names: Iterable[str], solved: bool) -> dict[str, str]:
    """Describe each misfit among the elements that ``names`` makes active in turn.

    A rating fits if it is near the bus's base or, once ``solved``, near the element's voltage.
    """
    element, misfits = engine.CktElement, {}
    for name in names:
        rated, phases = float(engine.Properties.Value("kv")), element.NumPhases()
        bus = element.BusNames()[0].partition(".")[0]
        delta = engine.Properties.Value("conn").lower() in ("delta", "ll")
        ends = [0, 1 if delta else -1]
        between = phases > 1 or {*np.array(element.NodeOrder())[ends]} <= {1, 2, 3}
        engine.Circuit.SetActiveBus(bus)
        nominal = engine.Bus.kVBase() * (math.sqrt(3) if between else 1)
        if not rated > 0 or _fits(nominal / rated):
            continue
        if solved:
            volts = np.asarray(element.Voltages()).ravel("F").view(complex)[ends]
            across = abs(volts[0] - volts[1]) / 1e3
            across *= math.sqrt(3) if phases in (2, 3) and not delta else 1
            if across < 1e-3 * nominal or _fits(across / rated):  # without supply, or a wrong base
                continue
        misfits[name] = f"{name} ({rated:.4g} kV, where bus {bus} has {nominal:.4g} kV)"
    return misfits


def _fits(level: float) -> bool:
    return _FITTING[0] <= level <= _FITTING[1]
