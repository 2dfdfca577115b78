"""The operator's side of the lookahead: curtailment, reactive set-points and activations."""

import dataclasses

import numpy as np

from dopf.devices import Conditions
from dopf.devices.flexible import HOURS, PRICE, Curtailable, FlexibleLoads
from dopf.grid import Network
from dopf.opf.sparse import SparseProgram
from dopf.pytree import Array, Index
from dopf.uncertainty.tree import ScenarioTree

#: The cost of a Mvar for a step. Without it a lossless model would pick any reactive set-point.
_TIE_BREAK = 1e-3


def control_effect(network: Network, plants: Curtailable, loads: FlexibleLoads) -> Array:
    """(controls, nodes): the complex power that a unit of each control injects.

    The controls are each plant's curtailed MW, the Mvar it gives and the Mvar it takes, and then
    each flexible load's modulation by new activations. All are zero if the operator does nothing.
    """
    at_plant, at_load = (np.eye(network.size)[devices.node] for devices in (plants, loads))
    modulated = (1 + 1j * loads.q_over_p[:, None]) * at_load
    return np.concatenate([-at_plant, 1j * at_plant, -1j * at_plant, modulated])


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The scenarios if the operator does nothing more. Arrays are (scenarios, steps, ...)."""

    power: Array  #: the complex injection per node
    potential: Array  #: MW per plant
    weight: Array  #: probability times discount
    price: Array  #: of a MW for a step, times the weight
    wait: Array  #: (loads,): the decisions that must pass before each can be activated
    penalty: float | None = None  #: per p.u. beyond a limit; None if limits must hold

    @classmethod
    def of(
        cls,
        tree: ScenarioTree,
        plants: Curtailable,
        loads: FlexibleLoads,
        state: Array,
        discount: float,
    ) -> "Outlook":
        future: Conditions = tree.outcomes
        (steps, nodes), wait = future.load_p.shape[1:], state.astype(int)
        potential = plants.potential(future)
        position = loads.duration - wait + np.arange(1, steps + 1)[:, None]
        running = np.pad(loads.signal, ((0, 0), (0, steps + 1)))[np.arange(loads.size), position]
        power = potential @ np.eye(nodes)[plants.node] - future.load_p - 1j * future.load_q
        power += (running * (1 + 1j * loads.q_over_p)) @ np.eye(nodes)[loads.node]
        weight = tree.probability[:, None] * discount ** np.arange(steps)
        price = HOURS * future.signals[PRICE][..., 0] * weight
        return cls(power, potential, weight, price, wait)

    def limits(self, program: SparseProgram, high: Array, weight: Array) -> Index:
        """Rows for the grid's limits. ``weight`` turns an excess into expected, discounted p.u."""
        rows = program.rows(weight.shape, high=high)
        if self.penalty is not None:
            program.add(rows, (program.variables(rows.shape, 0.0, cost=self.penalty * weight), -1))
        return rows


@dataclasses.dataclass(frozen=True)
class Actions:
    """The variables of the actions, with their constraints and costs."""

    controls: Index  #: (scenarios, steps, controls), in the order of `control_effect`
    low: Array  #: the range of the controls
    high: Array
    limit: Index  #: (decisions, plants)
    activation: Index  #: (decisions, loads)

    @classmethod
    def of(
        cls,
        program: SparseProgram,
        outlook: Outlook,
        decision: Index,
        plants: Curtailable,
        loads: FlexibleLoads,
    ) -> "Actions":
        """Scenarios that share a ``decision`` share its variables, which is non-anticipativity."""
        weight = np.bincount(decision.ravel(), outlook.weight.ravel())[:, None]
        rating, shape = plants.rating, (len(weight), plants.size)
        limit, curtailed = _curtailment(program, outlook, decision)
        given = program.variables(shape, 0.0, rating.q_max, cost=_TIE_BREAK * weight)
        taken = program.variables(shape, 0.0, -rating.q_min, cost=_TIE_BREAK * weight)
        if rating.cuts is not None:
            plant, cut = np.nonzero(np.isfinite(rating.cuts[..., 2]))
            a, b, c = rating.cuts[plant, cut].T
            terms = (limit[:, plant], a), (given[:, plant], b), (taken[:, plant], -b)
            program.rows((len(weight), len(plant)), *terms, high=c)
        activation, modulation, down, up = _activations(program, outlook, decision, loads, weight)

        def joined(*parts: Array) -> Array:
            spread = [np.broadcast_to(x, (*decision.shape, np.shape(x)[-1])) for x in parts]
            return np.concatenate(spread, axis=-1)

        return cls(
            joined(curtailed, given[decision], taken[decision], modulation),
            joined(np.zeros(3 * plants.size), down),
            joined(outlook.potential, rating.q_max, -rating.q_min, up),
            limit,
            activation,
        )


def _curtailment(program: SparseProgram, outlook: Outlook, decision: Index) -> tuple[Index, Index]:
    """``curtailed = max(potential - limit, 0)`` exactly, by (60) to (63).

    A limit above the highest potential that it faces changes nothing, so that bounds it. Only the
    scenarios with less potential then need a binary variable.
    """
    potential = outlook.potential
    highest = np.zeros((decision.max() + 1, potential.shape[-1]))
    np.maximum.at(highest, decision, potential)
    limit = program.variables(highest.shape, 0.0, highest, start=highest)
    curtailed = program.variables(potential.shape, 0.0, potential, cost=outlook.price[..., None])
    room = highest[decision] - potential
    lower = room > 1e-7
    terms = (curtailed, 1), (limit[decision], 1)
    program.rows(potential.shape, *terms, low=potential, high=np.where(lower, np.inf, potential))
    spared = program.variables((lower.sum(),), 0.0, 1.0, integer=True, start=1.0)
    binding, free = program.rows((2, lower.sum()), (curtailed[lower], 1), high=potential[lower])
    program.add(binding, (limit[decision][lower], 1), (spared, -room[lower]))
    program.add(free, (spared, potential[lower]))
    return limit, curtailed


def _activations(
    program: SparseProgram, outlook: Outlook, decision: Index, loads: FlexibleLoads, weight: Array
) -> tuple[Index, Index, Array, Array]:
    """Activations, the modulation (70) that they bring, and its range per step.

    At most one activation in any ``duration + 1`` steps allows what (65) to (69) allow, with no
    counter and a tighter relaxation.
    """
    scenarios, steps = decision.shape
    allowed = np.arange(steps)[:, None] >= outlook.wait
    high = np.zeros((len(weight), loads.size))
    high[decision] = allowed
    activation = program.variables(high.shape, 0.0, high, cost=weight * loads.fee, integer=True)
    taken = activation[decision]
    age = np.subtract.outer(np.arange(steps), np.arange(steps))
    signal = np.pad(loads.signal, ((0, 0), (0, steps))).T[np.abs(age)]
    effect = signal * (age >= 0)[..., None] * allowed  # (step, step of activation, load)
    down, up = np.minimum(effect.min(axis=1), 0.0), np.maximum(effect.max(axis=1), 0.0)
    modulation = program.variables(taken.shape, down, up)
    rows = program.equations(taken.shape, (modulation, -1))
    program.add(rows[:, :, None], (taken[:, None], effect))
    last, load = np.nonzero(np.arange(steps)[:, None] >= np.minimum(loads.duration, steps - 1))
    window = (age[last] >= 0) & (age[last] <= loads.duration[load, None])
    program.rows((scenarios, len(load), 1), (taken[:, :, load].swapaxes(1, 2), window), high=1.0)
    return activation, modulation, down, up
