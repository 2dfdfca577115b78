"""The `Dynamics` of consecutive periods as the inputs and the rows of a `Statement`."""

from typing import Any

import numpy as np

from dopf.devices import Dynamics
from dopf.opf.statement import Statement, Values
from dopf.pytree import Array, Index

#: MW. A narrower range is a fixed set-point.
_NARROW = 1e-9


class DeviceRows:
    """The set-points ``p`` and ``q``. Their limits are stated on request, but for the circle.

    A store with losses or wear charges and discharges by two inputs. ``moves`` are the slopes of
    ``p_min``, ``p_max`` and ``preferred`` in the errors, (3, sources, periods, devices). Unless
    ``reactive``, ``q`` is zero.
    """

    def __init__(
        self,
        statement: Statement,
        names: tuple[str, ...],
        dynamics: Dynamics,
        moves: Array,
        reactive: bool = True,
    ) -> None:
        self.statement, self.names, self.dynamics = statement, names, dynamics
        limits = dynamics.limits
        low, high, free_q = limits.p_min, limits.p_max, reactive & ~dynamics.tied
        levels = low, high, dynamics.preferred
        self.low, self.high, self.preferred = map(statement.uncertain, levels, moves)
        self.wear = dynamics.stores * dynamics.cost_p.kink
        lossy = dynamics.stores & (dynamics.discharging > dynamics.charging)
        self.lossy = lossy = lossy | (self.wear > 0)
        self._ranges = [
            ("p", "MW", low, high, ~lossy),
            ("q", "Mvar", limits.q_min, limits.q_max, free_q),
            ("discharging", "MW", np.maximum(low, 0), np.maximum(high, 0), lossy),
            ("charging", "MW", np.maximum(-high, 0), np.maximum(-low, 0), lossy),
        ]
        self._inputs, parts = [], []
        for name, _, least, most, where in self._ranges:
            free = where & (most - least > _NARROW)
            self._inputs.append(statement.inputs(free))
            parts.append(self._inputs[-1] + np.where(where & ~free, most, 0.0))
            if name == "p":  # a fixed output, such as a wind farm's, moves with its limit
                parts[0] += self.high.errors * (where & ~free)
        plain, q, self.discharged, self.charged = parts
        self.p = plain + self.discharged - self.charged
        self.q = q + self.p * (dynamics.q_per_p * reactive) if dynamics.tied.any() else q

    def limit(
        self, name: str, unit: str, values: Values, lower: Array, upper: Array, where: Any = True
    ) -> Index:
        labels = [(f"the {name} of {device}", unit) for device in self.names]
        return self.statement.limit(values, lower, upper, labels, where & values.weights.any(-1))

    def ranges(self) -> tuple[Index, Array]:
        """The box and the cuts. Gives `RobustProblem.floors`: errors move the sun's limits."""
        p, limits = self._inputs[0], self.dynamics.limits
        low, high = self.low.errors, self.high.errors
        moving = (low.direct.any(-1) | high.direct.any(-1)) & p.weights.any(-1)
        self.limit("available power", "MW", p - high, -np.inf, limits.p_max, moving)
        rows = self.limit("p", "MW", p - low, limits.p_min, np.inf, moving)
        for (name, unit, least, most, _), values in zip(self._ranges, self._inputs, strict=True):
            self.limit(name, unit, values, least, most, ~moving | (name != "p"))
        for a, b, c in () if limits.cuts is None else limits.cuts.transpose(2, 3, 0, 1):
            self.limit("capability", "MVA", self.p * a + self.q * b, -np.inf, c)
        return rows[rows >= 0], (self.high.direct - self.low.direct)[rows >= 0]

    def ramps(self) -> Index:
        own, rise = self.dynamics, self.p - self.p.earlier(self.dynamics.output)
        return self.limit("ramp", "MW", rise, -own.ramp_down, own.ramp_up, own.ramping)

    def stores(self, bounded: Any = True) -> tuple[Values, Index]:
        """The state equation, the cost of the targets, and the bounds in the ``bounded`` periods.

        Gives the energy after each period, and the rows of that equation.
        """
        statement, dynamics, p = self.statement, self.dynamics, self.p
        later = dynamics.stores & (np.arange(statement.periods)[:, None] > 0)
        carried = np.roll(later & (dynamics.kept != 0), -1, axis=0)

        def integral(gain: Values, where: Any) -> tuple[Values, Index]:
            stored = statement.inputs(carried & where, remembering=True)
            energy = stored.earlier(dynamics.energy) * dynamics.kept + dynamics.inflow + gain
            return energy, self.limit("energy", "MWh", stored - energy, 0.0, 0.0, carried & where)

        loss = self.charged * (dynamics.discharging - dynamics.charging)
        energy, rows = integral(p * -dynamics.discharging - loss, True)
        bounds = dynamics.energy_min, dynamics.energy_max
        self.limit("energy", "MWh", energy, *bounds, dynamics.stores & bounded)
        if statement.sources and (later & self.lossy).any():
            # If both inputs run at once, that energy is below the true one. This one loses
            # nothing in discharging, and is above it.
            most = np.maximum(dynamics.energy_max.max(axis=0), dynamics.energy)
            above = integral(p * -dynamics.charging, self.lossy)[0]
            self.limit("energy", "MWh", above, -np.inf, most, later & self.lossy)
        both = np.minimum(dynamics.shortfall, dynamics.surplus)
        statement.add_cost(energy + -dynamics.target, dynamics.due * both)
        for sign, price in (-1.0, dynamics.shortfall), (1.0, dynamics.surplus):
            if (where := dynamics.due * (price - both) > 0).any():
                beyond, off = statement.inputs(where, True), (energy + -dynamics.target) * sign
                self.limit("distance from the target", "MWh", beyond - off, 0.0, np.inf, where)
                statement.add_cost(beyond, dynamics.due * (price - both))
        return energy, rows
