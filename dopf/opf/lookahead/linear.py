"""The lossless linear model (80) and (81), with polygons for limits."""

import dataclasses

import numpy as np

from dopf.grid import Network, PiBranches
from dopf.opf.lookahead.actions import Actions, Outlook
from dopf.opf.sparse import SparseProgram
from dopf.pytree import Array

#: The sides of the polygons for currents and for voltages, whose limits are much tighter.
CURRENT_SIDES, VOLTAGE_SIDES = 32, 128


def terminal_admittance(branches: PiBranches, nodes: int) -> Array:
    """The dense matrix from node voltages to terminal currents."""
    matrix = np.zeros((len(branches.terminal_node), nodes), complex)
    np.add.at(matrix, branches.pattern, np.asarray(branches.admittance()))
    return matrix


@dataclasses.dataclass(frozen=True)
class LinearGrid:
    """Every limit as ``real(gain @ power) <= room``, for complex injections in MVA.

    The model takes a node's current to be its conjugate power. Voltages and branch currents are
    then linear in the injections, so they need no variables.
    """

    gain: Array  #: (limits, nodes)
    room: Array
    unit: Array  #: the p.u. that one unit of each limit stands for
    effect: Array  #: (limits, controls)
    no_load: Array  #: the complex voltages

    @classmethod
    def of(cls, network: Network, controls: Array) -> "LinearGrid":
        branches, slack, base = network.branches, network.source.node, network.base_mva
        assert isinstance(branches, PiBranches)
        shunts = dict.fromkeys(("g_from", "b_from", "g_to", "b_to"), 0 * branches.r)
        to_current = terminal_admittance(branches.replace(**shunts), network.size)
        admittance = np.eye(network.size)[branches.terminal_node].T @ to_current
        free = np.setdiff1d(np.arange(network.size), slack)
        impedance = np.zeros_like(admittance)
        impedance[np.ix_(free, free)] = np.linalg.inv(admittance[np.ix_(free, free)])
        no_load = np.zeros(network.size, complex)
        no_load[slack] = network.source.vm * np.exp(1j * np.deg2rad(network.source.va))
        no_load -= impedance @ admittance @ no_load
        # Angles count from those at no load, which a phase shifter turns.
        turn = no_load / np.abs(no_load)
        response = impedance * turn / base  # of the voltages, to conjugate powers
        voltage, level = (response / turn[:, None])[free], np.abs(no_load[free])

        near, far = np.split(branches.rating, 2)
        rated = np.isfinite(
            np.r_[near, np.where((far == near) & (branches.ratio == 1), np.inf, far)]
        )
        aligned = to_current[rated] / turn[branches.terminal_node[rated], None]
        limit = branches.rating[rated] / base
        parts = [
            (-voltage, level - network.v_min[free]),
            _polygon(voltage, level, network.v_max[free], VOLTAGE_SIDES, np.pi / 4),
            _polygon(aligned @ response, aligned @ no_load, limit, CURRENT_SIDES, np.pi),
        ]
        gain, room = (np.concatenate(each) for each in zip(*parts, strict=True))
        gain, room = gain[np.isfinite(room)].conj(), room[np.isfinite(room)]
        unit = np.maximum(np.abs(gain).max(axis=1), 1e-9)
        gain, room = gain / unit[:, None], room / unit
        effect = (gain @ controls.T).real
        return cls(gain, room, unit, np.where(np.abs(effect) > 1e-9, effect, 0.0), no_load)

    def slack(self, power: Array) -> Array:
        """What is left of each limit under injections (..., nodes)."""
        return self.room - (power.reshape(-1, power.shape[-1]) @ self.gain.T).real.reshape(
            *power.shape[:-1], -1
        )

    def state(self, program: SparseProgram, outlook: Outlook, actions: Actions) -> None:
        """Add the limits that some action could break. Most cannot be reached."""
        slack = self.slack(outlook.power)
        reach = actions.high @ np.maximum(self.effect, 0).T
        reach += actions.low @ np.minimum(self.effect, 0).T
        scenario, step, limit = np.nonzero(reach > slack)
        weight = outlook.weight[scenario, step] * self.unit[limit]
        rows = outlook.limits(program, slack[scenario, step, limit], weight)
        program.add(rows[:, None], (actions.controls[scenario, step], self.effect[limit]))


def _polygon(
    gain: Array, offset: Array, radius: Array, sides: int, widest: float
) -> tuple[Array, Array]:
    """Keep ``offset + gain @ x`` in the inscribed regular polygon with a corner on the real axis.

    Only the sides that face within ``widest`` radians of that axis are stated.
    """
    angle = (2 * np.arange(sides) + 1) * np.pi / sides - np.pi
    facing = np.exp(-1j * angle[np.abs(angle) <= widest])[:, None]
    room = radius * np.cos(np.pi / sides) - (facing * offset).real
    return (facing[..., None] * gain).reshape(-1, gain.shape[1]), room.ravel()
