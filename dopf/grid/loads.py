"""Loads that are not constant power to ground: delta-connected or voltage-dependent ones."""

import math
from typing import Any

import jax.numpy as jnp

from dopf.pytree import Array, Index, PyTree, static

GROUND = -1


class LoadModels(PyTree):
    """How shares of the nodes' loads respond to voltage.

    Element ``k`` lies between ``node[k]`` and ``return_node[k]``. At its nominal voltage it draws
    ``share_p[k]`` of the active and ``share_q[k]`` of the reactive load of ``node[k]``. The share
    of a node's load that no element claims is constant power to ground.

    The law is the ZIP polynomial. The optional fields add what OpenDSS's load models need.
    """

    node: Index = static()
    return_node: Index = static()  #: `GROUND` for a grounded wye element
    share_p: Array
    share_q: Array
    v_nominal: Array  #: in p.u. of the node's base, so near sqrt(3) for a delta element
    zip_p: Array  #: (elements, 3): the constant impedance, current and power parts
    zip_q: Array
    #: (elements, 2): the active and the reactive polynomial are multiplied by the level to this.
    exponent: Array | None = None
    #: (elements, 3): the levels ``low``, ``min`` and ``max``. The polynomial holds above ``min``
    #: and up to ``max``; without a band, everywhere.
    band: Array | None = None
    #: (elements, 4), given with a band: ``(a, b, c, d)`` stand for ``a v**2`` up to ``low``,
    #: ``b v**2 + c v`` from there up to ``min``, and ``d v**2`` above ``max``.
    outside_p: Array | None = None
    outside_q: Array | None = None
    #: (elements,), only with a band: the level below which the load drops out, down to ``low``.
    cutoff: Array | None = None
    #: How many of the last elements carry the power of devices; see `dopf.devices.wiring`.
    ports: int = static(default=0)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The two nodes of each of the ``ports``."""
        first = len(self.node) - self.ports
        return list(zip(self.node[first:].tolist(), self.return_node[first:].tolist(), strict=True))

    def response(self, level: Array, xp: Any = jnp) -> tuple[Array, Array]:
        """Active and reactive power drawn, as multiples of the nominal ones.

        ``level`` is the voltage across each element over its nominal one, (elements, samples).
        The law is elementwise and takes ``where`` from ``xp``, so that CasADi can trace it too.
        """
        connected = None
        if self.cutoff is not None:
            # A logistic step. Its argument is bounded so that float32 cannot overflow.
            fall = (level - self.cutoff[:, None]) * -1000.0
            fall = xp.where(fall > 40.0, 40.0, xp.where(fall < -40.0, -40.0, fall))
            connected = 1 / (1 + math.e**fall)

        def law(side: int, parts: Array, outside: Array) -> Array:
            drawn = (level * parts[:, 0:1] + parts[:, 1:2]) * level + parts[:, 2:3]
            if self.exponent is not None:
                drawn = drawn * level ** self.exponent[:, side : side + 1]
            if self.band is None:
                return drawn
            square, sagging = level * level, (level * outside[:, 1:2] + outside[:, 2:3]) * level
            drawn = xp.where(level > self.band[:, 2:3], square * outside[:, 3:4], drawn)
            drawn = xp.where(level > self.band[:, 1:2], drawn, sagging)
            drawn = drawn if connected is None else drawn * connected
            return xp.where(level > self.band[:, 0:1], drawn, square * outside[:, 0:1])

        return law(0, self.zip_p, self.outside_p), law(1, self.zip_q, self.outside_q)
