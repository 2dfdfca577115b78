"""Devices that follow the price, and nothing else."""

from flax import nnx

from dopf.devices import Dispatch
from dopf.layers.admm import ADMM
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task
from dopf.uncertainty.forecast import Forecast


class NetworkBlind(Policy):
    """Each device plans for the forecast of the source's price, and nobody minds the network."""

    feedback = False

    def __init__(self, admm: ADMM, data: Dataset) -> None:
        self.admm, self.forecast = nnx.static(admm), nnx.data(Forecast.of(data[data.episodes]))

    def start(self, task: Task, shape: tuple[int, ...]) -> Array:
        return self.forecast.start(shape)

    def act(self, task: Task, observation: Observation, memory: Array) -> tuple[Dispatch, Array]:
        belief = self.forecast.update(memory, observation.conditions)
        day = self.forecast.ahead(belief, observation.conditions)
        price = self.admm.source_price(day)
        return self.admm.respond(day, price, 0.0, observation.devices), belief
