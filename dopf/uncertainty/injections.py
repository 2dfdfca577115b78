"""From wind, sun and consumption to the conditions of a network."""

import functools
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions
from dopf.devices.flexible import PRICE
from dopf.pytree import Array, PyTree, static
from dopf.uncertainty.mixture import QUARTERS, MixtureProcess, uniform

#: The signal that holds the `History` from before the step, flat.
HISTORY = "history"


class History(PyTree):
    """The exogenous state: the time, and the last normalised values of each process."""

    quarter: Array  #: (...,) of the day, from 0 to 95
    wind: Array  #: (..., history)
    sun: Array
    load: Array  #: (..., loads, history)

    @property
    def flat(self) -> Array:
        """All in one array, (..., size). `InjectionModel.unflatten` undoes it."""
        load = self.load.reshape(*self.quarter.shape, -1)
        return jnp.concatenate([self.quarter[..., None], self.wind, self.sun, load], axis=-1)


class InjectionModel(PyTree):
    """One wind speed and one irradiance for the whole network, and independent loads.

    Plants that cannot be curtailed count as negative load. Those that can are the first devices.
    """

    wind: MixtureProcess  #: m/s
    sun: MixtureProcess  #: W/m2
    load: MixtureProcess  #: share of a load's size
    load_at: Array  #: (2, loads, nodes): MW and Mvar drawn at a share of one
    curve: Array  #: (2, points): wind speeds, and the share of its rating that a turbine gives
    plant_gain: Array  #: (2, plants): MW at rated wind, and MW per W/m2
    plant_max: Array  #: (plants,) MW
    fixed_at: Array  #: (2, fixed plants, nodes): MW and Mvar per MW; these plants come last
    price: Array  #: (96,) per MWh that is curtailed or lost
    devices: int = static()

    def __call__(self, past: Conditions, count: int, steps: int, seed: int = 0) -> Conditions:
        """As a `Forecaster`. Its samples depend on the seed and on the last `HISTORY` alone."""
        flat = np.asarray(past.signals[HISTORY][-1])
        state = np.uint32(zlib.crc32(flat.astype(np.float32).tobytes(), seed))
        return self._sample(state, flat, count, steps)

    @functools.partial(jax.jit, static_argnums=(3, 4))
    def _sample(self, seed: Array, flat: Array, count: int, steps: int) -> Conditions:
        history = self.unflatten(jnp.broadcast_to(flat, (count, len(flat))))
        return self.conditions(self.trajectory(jax.random.key(seed), history, steps))

    def first(self, key: Array, quarter: Array) -> History:
        """Histories from the stationary law, one for each entry of ``quarter``."""
        longest = max(process.order[0] for process in (self.wind, self.sun, self.load))
        noise = uniform(key, (*quarter.shape, 2 + self.load_at.shape[1], longest + 1))
        return self._each(quarter, lambda p, _, x: p.first(x[..., : p.order[0] + 1]), None, noise)

    def advance(self, key: Array, history: History) -> History:
        """The history one step later."""
        return self._advance(history, self._noise(key, history.quarter.shape))

    def trajectory(self, key: Array, history: History, steps: int) -> History:
        """The next ``steps`` histories, along a new last leading axis."""

        def step(history: History, noise: Array) -> tuple[History, History]:
            return (self._advance(history, noise),) * 2

        shape = history.quarter.shape
        later = jax.lax.scan(step, history, self._noise(key, (steps, *shape)))[1]
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, len(shape)), later)

    def expected(self, history: History) -> History:
        """The next step with each process at its conditional mean, as histories of length one."""
        return self._each(history.quarter + 1, lambda p, z, _: p.expected(z)[..., None], history)

    def conditions(self, history: History) -> Conditions:
        """The loads, the availability and the price at the history's last step."""
        quarter = history.quarter
        speed = self.wind.value(history.wind[..., -1], quarter)
        sun = self.sun.value(history.sun[..., -1], quarter)
        share = self.load.value(history.load[..., -1], quarter[..., None])
        return self.under(quarter, speed, sun, share)

    def under(self, quarter: Array, speed: Array, sun: Array, share: Array) -> Conditions:
        """The conditions at a wind speed, an irradiance, and shares (..., loads) of the loads."""
        wind = jnp.interp(speed, self.curve[0], self.curve[1], left=0.0, right=0.0)
        power = wind[..., None] * self.plant_gain[0] + sun[..., None] * self.plant_gain[1]
        power = jnp.minimum(power, self.plant_max)
        count = len(self.plant_max) - self.fixed_at.shape[1]
        p, q = (
            jnp.matmul(share, drawn, precision="highest")
            - jnp.matmul(power[..., count:], given, precision="highest")
            for drawn, given in zip(self.load_at, self.fixed_at, strict=True)
        )
        others = jnp.ones((*quarter.shape, self.devices - count))
        available = jnp.concatenate([(power / self.plant_max)[..., :count], others], axis=-1)
        return Conditions(p, q, available, {PRICE: jnp.asarray(self.price)[quarter][..., None]})

    def unflatten(self, flat: Array) -> History:
        ends = np.cumsum([1, self.wind.order[0], self.sun.order[0]])
        quarter, wind, sun, load = jnp.split(flat, ends, axis=-1)
        load = load.reshape(*flat.shape[:-1], self.load_at.shape[1], self.load.order[0])
        return History(quarter[..., 0].astype(int), wind, sun, load)

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return uniform(key, (*shape, 2 + self.load_at.shape[1], 2))

    def _advance(self, history: History, noise: Array) -> History:
        return self._each(history.quarter + 1, MixtureProcess.advance, history, noise)

    def _each(
        self,
        quarter: Array,
        make: Callable[..., Array],
        history: History | None,
        noise: Array | None = None,
    ) -> History:
        """A history of ``make(process, its history, its noise)``."""
        parts = [
            make(
                getattr(self, name),
                getattr(history, name, None),
                None if noise is None else noise[..., rows, :],
            )
            for name, rows in (("wind", 0), ("sun", 1), ("load", slice(2, None)))
        ]
        return History(quarter % QUARTERS, *parts)
