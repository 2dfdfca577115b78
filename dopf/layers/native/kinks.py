"""Load models with their kinks rounded off, for samples whose limits cannot be met.

The least-violating point often lies on a kink of an OpenDSS load model, such as the one at
0.95 p.u. Newton's method has no fixed point there.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.grid import LoadModels, Network
from dopf.pytree import Array


class RoundedLoads(LoadModels):
    """Within ``width`` of either end of the band, a cubic makes the law twice differentiable."""

    width: Array | None = None  #: (samples,), in the unit of the level; zero changes nothing
    jumps: Array | None = None  #: see `slope_jumps`

    def response(self, level: Array, xp: Any = jnp) -> tuple[Array, Array]:
        assert self.band is not None and self.width is not None and self.jumps is not None
        low, high = self.band[:, 1:2], self.band[:, 2:3]
        upper = level > (low + high) / 2
        beyond = level - jnp.where(upper, high, low)
        inverse = 1 / jnp.where(self.width > 0, self.width, 1.0)
        near = 1 - beyond * jnp.where(beyond > 0, inverse, -inverse)
        # The slope of this bump falls by one at the kink.
        bump = near**3 * jnp.where(near > 0, self.width / 6, 0.0)
        p, q = (
            drawn + jnp.where(upper, jump[:, 1:], jump[:, :1]) * bump
            for drawn, jump in zip(super().response(level), self.jumps, strict=True)
        )
        return p, q


def slope_jumps(models: LoadModels | None) -> Array | None:
    """How the slopes of P and Q rise at each end of the band, (2, elements, 2); None if no band."""
    if models is None or models.band is None:
        return None
    above = 1 + 4 * jnp.finfo(jnp.result_type(float)).eps
    sides = jnp.tile(models.band[:, 1:], 2) * np.repeat([1.0, above], 2)
    slopes = jnp.stack(jax.jvp(models.response, (sides,), (jnp.ones_like(sides),))[1])
    return slopes[..., 2:] - slopes[..., :2]


def rounded(network: Network, jumps: Array | None, width: Array) -> Network:
    """``network`` with `RoundedLoads`, if its loads have kinks."""
    if jumps is None:
        return network
    names = (field.name for field in dataclasses.fields(LoadModels))
    given = {name: getattr(network.load_models, name) for name in names}
    return network.replace(load_models=RoundedLoads(**given, width=width, jumps=jumps))
