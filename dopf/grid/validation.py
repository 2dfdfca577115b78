"""The checks that a network, and the powers given for its nodes, pass before they are used."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from dopf.errors import InputError, InputWarning, listing
from dopf.grid.branches import PiBranches
from dopf.grid.network import Network
from dopf.grid.topology import unsupplied_nodes
from dopf.pytree import Array, traced

MAX_NODES = 500_000
#: A branch with this impedance, in p.u., is meant to be open.
_OPEN = 1e6

#: What is wrong, the kind of element, the elements' names, and which of them it is wrong with.
_Check = tuple[str, str, Sequence[str], Array]


def validate(network: Network, origin: str | None = None) -> Network:
    """Return the network, or raise one `InputError` that lists everything wrong with it."""
    origin = origin or network.name
    check_size(network.size, origin)
    if not (np.isfinite(network.base_mva) and network.base_mva > 0):
        raise InputError(f"{origin}: the MVA base must be positive, not {network.base_mva}")
    if len(network.source.node) == 0:
        raise InputError(f"{origin}: no slack bus or source, so nothing sets the voltage")
    problems = [
        f"{kind} {listing([names[i] for i in np.flatnonzero(wrong).tolist()])}: {cause}"
        for checks in (_node_checks, _branch_checks, _generator_checks)
        for cause, kind, names, wrong in checks(network)
        if np.any(wrong)
    ]
    if problems:
        raise InputError(f"{origin}: " + "; ".join(problems))
    return network


def check_is_network(network: object) -> None:
    if not isinstance(network, Network):
        given = repr(network) if isinstance(network, str) else type(network).__name__
        raise InputError(f"network must be a Network, from read_network, not {given}")


def warn_of_islands(network: Network) -> None:
    """Name the nodes that edited branches have cut off: removed, or opened by their impedance."""
    branches = network.branches
    conducting: Array = slice(None)
    if isinstance(branches, PiBranches):
        if not traced(branches.r, branches.x):
            conducting = np.tile(np.hypot(np.asarray(branches.r), branches.x) < _OPEN, 4)
    elif not traced(branches.g, branches.b):
        conducting = np.hypot(np.asarray(branches.g), branches.b) > 0
    if len(cut := unsupplied_nodes(network, conducting)):
        warnings.warn(
            f"{network.name}: bus {listing([network.node_names[node] for node in cut])} is in an "
            "island, cut off from the source. Every flow with a load or an injection there fails",
            InputWarning,
            stacklevel=4,
        )


def check_size(nodes: int, origin: str) -> None:
    """Refuse a network that is too large. Readers call this as soon as they know the count."""
    if nodes > MAX_NODES:
        raise InputError(f"{origin}: {nodes:,} nodes; the limit is {MAX_NODES:,}")


def check_powers(network: Network, powers: dict[str, Array]) -> None:
    """Refuse arrays, by name, that are not one batch of real numbers (..., nodes)."""
    for name, power in powers.items():
        widths = {network.size} | ({network.ports} if name in ("p", "q") else set())
        if not power.shape or power.shape[-1] not in widths:
            raise InputError(
                f"{name} has shape {power.shape}, but its last axis must be the "
                f"{network.size} nodes of {network.name}"
            )
        if np.iscomplexobj(power):
            raise InputError(f"{name} is complex; give active and reactive power apart")
    try:
        np.broadcast_shapes(*(power.shape[:-1] for power in powers.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {power.shape}" for name, power in powers.items())
        raise InputError(f"the shapes do not broadcast to one batch: {shapes}") from None


def _not_finite(*arrays: Array) -> Array:
    return ~np.all(np.isfinite(arrays), axis=0)


def _node_checks(network: Network) -> Iterator[_Check]:
    names, source = network.node_names, network.source
    counts = Counter(names)
    yield "listed more than once", "bus", list(counts), [n > 1 for n in counts.values()]
    island = np.isin(np.arange(network.size), unsupplied_nodes(network))
    yield "in an island without a source", "bus", names, island
    yield "the load is not a number", "bus", names, _not_finite(network.load_p, network.load_q)
    yield "the shunt is not a number", "bus", names, _not_finite(network.shunt_g, network.shunt_b)
    if (models := network.load_models) is not None:
        values = models.share_p, models.share_q, *models.zip_p.T, *models.zip_q.T
        wrong = models.node[_not_finite(*values) | ~(models.v_nominal > 0)]
        yield "the load model is not valid", "bus", names, np.isin(np.arange(len(names)), wrong)
    crossed = ~(network.v_min <= network.v_max)
    yield "the lower voltage limit exceeds the upper", "bus", names, crossed
    dead = _not_finite(source.vm, source.va) | (source.vm <= 0)
    yield "the source voltage is not positive", "bus", [names[i] for i in source.node], dead


def _branch_checks(network: Network) -> Iterator[_Check]:
    branches = network.branches
    names = branches.names

    def owners(terminals: Array) -> Array:
        return np.isin(np.arange(len(names)), branches.terminal_branch[terminals])

    yield "the rating is not positive", "branch", names, owners(~(branches.rating > 0))
    if isinstance(branches, PiBranches):
        shunts = branches.g_from, branches.b_from, branches.g_to, branches.b_to
        unknown = _not_finite(branches.r, branches.x, branches.shift, *shunts)
        yield "both ends are the same bus", "branch", names, branches.from_node == branches.to_node
        yield "the tap ratio is not positive", "branch", names, ~(branches.ratio > 0)
    else:
        unknown = owners(branches.entry_terminal[_not_finite(branches.g, branches.b)])
    yield "an impedance is not a number", "branch", names, unknown


def _generator_checks(network: Network) -> Iterator[_Check]:
    units = network.generators
    names, limits = units.names, units.limits
    yield "the output is not a number", "generator", names, _not_finite(units.p, units.q)
    yield "Pmin exceeds Pmax", "generator", names, ~(limits.p_min <= limits.p_max)
    yield "Qmin exceeds Qmax", "generator", names, ~(limits.q_min <= limits.q_max)
    dead = units.regulating & ~(units.v_set > 0)
    yield "the voltage set-point is not positive", "generator", names, dead
