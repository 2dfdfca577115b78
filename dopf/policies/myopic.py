"""Clearing each stage as if the present would last."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.layers.admm import ADMM
from dopf.policies.priced import Memory, Priced, copper_plate
from dopf.pytree import Array
from dopf.sim.policy import Observation
from dopf.uncertainty.forecast import led_by


class Myopic(Priced):
    """Has no forecast, and takes the present to last.

    Later steps are priced at ``persistence`` times the present price. At 1 the devices meet their
    commitments evenly. At 0 they put off whatever they can, which minimises the present cost.
    """

    def __init__(self, admm: ADMM, steps: int, *, persistence: float = 1.0) -> None:
        super().__init__(admm, steps)
        self.persistence = persistence

    def outlook(self, observation: Observation, memory: Memory) -> tuple[Conditions, Array, None]:
        now = observation.conditions
        held = jax.tree.map(lambda x: jnp.repeat(x[..., None, :], self.steps, axis=-2), now)
        clock = (held.signals["step"] + np.arange(self.steps)[:, None]) % self.steps
        signals = {name: held.signals[name] for name in ("price", "hours") if name in now.signals}
        day = led_by(now, held.replace(signals=signals | {"step": clock}))
        return day, self.persistence * copper_plate(self.admm, day), None
