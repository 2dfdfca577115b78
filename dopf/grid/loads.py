"""Loads that are not constant power to ground: delta-connected or voltage-dependent ones."""

from typing import Any

import jax.numpy as jnp

from dopf.pytree import Array, Index, PyTree, static

GROUND = -1


class LoadModels(PyTree):
    """How shares of the nodes' loads respond to voltage.

    Element ``k`` lies between ``node[k]`` and ``return_node[k]``. At its nominal voltage it draws
    ``share_p[k]`` of the active and ``share_q[k]`` of the reactive load of ``node[k]``. The share
    of a node's load that no element claims is constant power to ground.
    """

    node: Index = static()
    return_node: Index = static()  #: `GROUND` for a grounded wye element
    share_p: Array
    share_q: Array
    v_nominal: Array  #: in p.u. of the node's base, so near sqrt(3) for a delta element
    zip_p: Array  #: (elements, 3): the constant impedance, current and power parts
    zip_q: Array

    def response(self, level: Array, xp: Any = jnp) -> tuple[Array, Array]:
        """Active and reactive power drawn, as multiples of the nominal ones.

        ``level`` is the voltage across each element over its nominal one, (elements, samples).
        The law is elementwise and takes ``where`` from ``xp``, so that CasADi can trace it too.
        """

        def law(parts: Array) -> Array:
            return (parts[:, 0:1] * level + parts[:, 1:2]) * level + parts[:, 2:3]

        return law(self.zip_p), law(self.zip_q)
