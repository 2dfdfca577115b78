"""The tolerances of the search, which depend on JAX's current precision."""

from typing import NamedTuple

import jax.numpy as jnp


class Precision(NamedTuple):
    """All in the units of a `Problem`, in which typical values are near one."""

    gap: float  #: the largest product of a slack and its multiplier at a solution
    residual: float  #: the largest error left in the equations
    softness: float  #: how far a device's limit gives way per unit of its multiplier
    damping: float  #: the least that is added to the diagonal of the Newton system
    inertia: float  #: added for the powers besides; one with no curvature would amplify rounding
    gauge: float  #: a rating that would need more damping than this gets a gauge instead
    #: A relative change of the excess costs this many times the spread of the objective.
    tradeoff: float
    penalty: float  #: the highest price of excess, in such spreads; it is reached at zero excess
    elastic_damping: float  #: replaces ``damping`` for the network's limits where they are elastic
    elastic_inertia: float  #: and for the powers


def precision() -> Precision:
    if jnp.result_type(float) == jnp.float64:
        return Precision(
            gap=1e-13,
            residual=1e-8,
            softness=1e-10,
            damping=1e-9,
            inertia=1e-7,
            gauge=1e-6,
            tradeoff=100.0,
            penalty=5e4,
            elastic_damping=1e-6,
            elastic_inertia=1e-7,
        )
    return Precision(
        gap=1e-6,
        residual=1e-4,
        softness=1e-5,
        damping=1e-4,
        inertia=3e-4,
        gauge=1e-3,
        tradeoff=10.0,
        penalty=1e2,
        elastic_damping=1e-4,
        elastic_inertia=1e-4,
    )
