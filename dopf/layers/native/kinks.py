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

    def response(self, level: Array, xp: Any = jnp) -> tuple[Array, Array]:
        assert self.band is not None and self.width is not None
        exact, kinks = super().response, self.band[:, 1:]
        sides = jnp.tile(kinks, 2) * np.repeat([1.0, 1 + 4 * jnp.finfo(level.dtype).eps], 2)
        slopes = jax.jvp(exact, (sides,), (jnp.ones_like(sides),))[1]
        inverse = 1 / jnp.where(self.width > 0, self.width, 1.0)

        def bump(k: int) -> Array:
            """Its slope falls by one at the kink."""
            beyond = level - kinks[:, k, None]
            near = 1 - jnp.where(beyond > 0, beyond, -beyond) * inverse
            return jnp.where(near > 0, near, 0.0) ** 3 * (self.width / 6)

        bumps = bump(0), bump(1)
        p, q = (
            drawn + sum((slope[:, k + 2] - slope[:, k])[:, None] * bumps[k] for k in (0, 1))
            for drawn, slope in zip(exact(level), slopes, strict=True)
        )
        return p, q


def rounded(network: Network, width: Array) -> Network:
    """``network`` with `RoundedLoads`, if its loads have kinks."""
    models = network.load_models
    if models is None or models.band is None:
        return network
    given = {field.name: getattr(models, field.name) for field in dataclasses.fields(LoadModels)}
    return network.replace(load_models=RoundedLoads(**given, width=width))
