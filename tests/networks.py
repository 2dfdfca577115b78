"""Seeded random networks, loaded so that the lowest voltage is a few percent under nominal.

The ``seed`` draws the numbers and the ``layout`` draws the structure. Networks of one layout share
their compiled code, so a test over many seeds compiles once.
"""

import numpy as np

from dopf.grid import (
    GROUND,
    Cost,
    CoupledBranches,
    Generators,
    Limits,
    LoadModels,
    Network,
    PiBranches,
    Source,
    validate,
)

BASE_MVA = 10.0
DROP = 0.05  #: the largest voltage drop that the loads cause along the tree, to first order


def radial(seed=0, size=12, *, slacks=1, transformers=False, layout=0):
    """A tree per slack node; the slack nodes come first. A branch's to end is its lower node.

    ``transformers`` adds taps, phase shifts, line charging and shunts.
    """
    return meshed(seed, size, loops=0, slacks=slacks, transformers=transformers, layout=layout)


def meshed(seed=0, size=12, *, loops=3, pv=0, slacks=1, transformers=False, layout=0):
    """`radial` with ``loops`` more branches, and with generators that hold ``pv`` nodes."""
    shape, random = np.random.default_rng([1, layout]), np.random.default_rng([2, seed])
    parent = _parents(shape, size, slacks)
    ties = np.array([shape.choice(size, 2, replace=False) for _ in range(loops)], int)
    ends = np.vstack([np.stack([parent, np.arange(size)], 1)[slacks:], ties.reshape(-1, 2)])
    count = len(ends)
    load_p = random.uniform(0.2, 1.0, size) * (np.arange(size) >= slacks)
    load_p *= 0.5 * BASE_MVA / load_p.sum()
    load_q = load_p * random.uniform(0.1, 0.6, size)
    impedance = random.uniform(0.3, 1.0, count) + 1j * random.uniform(0.3, 1.5, count)
    series = np.concatenate([np.zeros(slacks), impedance[: size - slacks]])
    impedance *= DROP / _largest_drop(parent, series, (load_p + 1j * load_q) / BASE_MVA)

    def extra(low, high, length, share=1.0):
        chosen = transformers & (random.random(length) < share)
        return np.where(chosen, random.uniform(low, high, length), 0.0)

    tapped = min(1.0, 4 / count)
    branches = PiBranches(
        names=tuple(f"line{k}" for k in range(count)),
        from_node=ends[:, 0],
        to_node=ends[:, 1],
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        g_from=extra(0, 0.01, count) / count,
        b_from=extra(0, 0.05, count) / count,
        g_to=extra(0, 0.01, count) / count,
        b_to=extra(0, 0.05, count) / count,
        ratio=1 + extra(-0.02, 0.02, count, tapped),
        shift=extra(-1, 1, count, tapped),
        rating=np.full(2 * count, np.inf),
        angle_min=np.full(count, -np.inf),
        angle_max=np.full(count, np.inf),
    )
    source = Source(np.arange(slacks), 1 + random.uniform(0, 0.02, slacks), extra(-1, 1, slacks))
    held = shape.choice(np.arange(slacks, size), pv, replace=False)
    return validate(
        Network(
            name="meshed" if loops else "radial",
            node_names=tuple(str(node + 1) for node in range(size)),
            phase=np.zeros(size, int),
            base_mva=BASE_MVA,
            base_kv=np.full(size, 12.66),
            branches=branches,
            source=source,
            generators=_generators(random, source, held),
            load_p=load_p,
            load_q=load_q,
            shunt_g=extra(0, 0.02, size) / size,
            shunt_b=extra(-0.05, 0.1, size) / size,
            v_min=np.full(size, 0.9),
            v_max=np.full(size, 1.1),
        )
    )


def three_phase(seed=0, buses=6, *, stiff=True, load_models=True, layout=0):
    """An unbalanced radial feeder with mutual coupling, on which some laterals lack phases.

    Without ``stiff`` the source has an impedance. ``load_models`` adds wye and delta ZIP loads.
    """
    shape, random = np.random.default_rng([3, layout]), np.random.default_rng([4, seed])
    parent = _parents(shape, buses, 1)
    phases = [(1, 2, 3)]
    for bus in range(1, buses):
        above = phases[parent[bus]]
        kept = len(above) if bus < buses / 2 else shape.integers(1, len(above) + 1)
        phases.append(tuple(sorted(shape.choice(above, kept, replace=False).tolist())))
    nodes = [(bus, phase) for bus in range(buses) for phase in phases[bus]]
    place, size = {node: k for k, node in enumerate(nodes)}, len(nodes)
    load_p = random.uniform(0.2, 1.0, size) * (np.arange(size) >= 3)
    load_p *= 0.5 * BASE_MVA / load_p.sum()
    load_q = load_p * random.uniform(0.1, 0.6, size)
    own = random.uniform(0.3, 1.0, buses) + 1j * random.uniform(0.6, 1.5, buses)
    upper = np.array([place[parent[bus], phase] for bus, phase in nodes])
    series = np.array([own[bus] * (bus > 0) for bus, _ in nodes])
    own *= DROP / _largest_drop(upper, series, (load_p + 1j * load_q) / BASE_MVA)

    def coupled(impedance, width):
        mutual = random.uniform(0.1, 0.2, (width, width))
        return np.linalg.inv(impedance * np.where(np.eye(width, dtype=bool), 1, mutual + mutual.T))

    terminals, owners, entries, values = [], [], [], []
    for bus in range(1, buses):
        ends = [place[end, phase] for end in (parent[bus], bus) for phase in phases[bus]]
        block = np.kron([[1, -1], [-1, 1]], coupled(own[bus], len(phases[bus])))
        entries += [(len(terminals) + row, node) for row in range(len(ends)) for node in ends]
        values += list((block + 1e-3j / buses * np.eye(len(ends))).ravel())
        terminals += ends
        owners += [bus - 1] * len(ends)
    branches = CoupledBranches(
        names=tuple(f"line{bus}" for bus in range(1, buses)),
        terminal_node=np.array(terminals),
        terminal_branch=np.array(owners),
        entry_terminal=np.array(entries)[:, 0],
        entry_node=np.array(entries)[:, 1],
        g=np.real(values),
        b=np.imag(values),
        rating=np.full(len(terminals), np.inf),
    )
    source = Source(np.arange(3), np.full(3, 1.02), np.array([0.0, -120.0, 120.0]))
    if not stiff:
        inside = coupled(0.2 * own[0], 3)
        source = source.replace(g=inside.real.copy(), b=inside.imag.copy())
    return validate(
        Network(
            name="three-phase",
            node_names=tuple(f"{bus + 1}.{phase}" for bus, phase in nodes),
            phase=np.array([phase for _, phase in nodes]),
            base_mva=BASE_MVA,
            base_kv=np.full(size, 2.4),
            branches=branches,
            source=source,
            generators=_generators(random, source, np.zeros(0, int)),
            load_p=load_p,
            load_q=load_q,
            shunt_g=np.zeros(size),
            shunt_b=np.zeros(size),
            v_min=np.full(size, 0.9),
            v_max=np.full(size, 1.1),
            load_models=_load_models(random, place) if load_models else None,
        )
    )


def injections(network, seed=0, batch=(4,)):
    """``p`` and ``q`` of shape (*batch, nodes), each up to a third of the mean load either way."""
    reach = np.mean(network.load_p) / 3
    return np.random.default_rng([5, seed]).uniform(-reach, reach, (2, *batch, network.size))


def _parents(random, size, roots):
    """Long laterals: most nodes continue from the one before. A root is its own parent."""
    nodes = np.arange(size)
    anywhere = (random.random(size) * nodes).astype(int)
    parent = np.where(random.random(size) < 0.7, nodes - 1, anywhere)
    parent[: 2 * roots] = np.tile(np.arange(roots), 2)[:size]
    return parent


def _largest_drop(parent, series, load):
    below = np.flatnonzero(parent != np.arange(len(parent)))
    carried, drop = load.copy(), np.zeros(len(parent))
    for node in below[::-1]:
        carried[parent[node]] += carried[node]
    for node in below:
        drop[node] = drop[parent[node]] + (series[node] * carried[node].conjugate()).real
    return drop.max()


def _generators(random, source, held):
    """One that stands for the source at each of its nodes, then one at each ``held`` node."""
    node = np.concatenate([source.node, held])
    slack, most = np.arange(len(node)) < len(source.node), np.full(len(node), BASE_MVA)
    return Generators(
        names=tuple(f"gen{k}" for k in range(len(node))),
        node=node,
        slack=slack,
        regulating=~slack,
        p=np.where(slack, 0.0, random.uniform(0.1, 0.5, len(node))),
        q=np.zeros(len(node)),
        v_set=np.concatenate([source.vm, random.uniform(0.99, 1.0, len(held))]),
        limits=Limits(np.where(slack, -most, 0.0), most, -most, most),
        cost_p=Cost.quadratic(random.uniform(0.5, 1.5, len(node)), 20.0),
        cost_q=Cost.quadratic(np.zeros(len(node))),
    )


def _load_models(random, place):
    """Per loaded node a wye element, and a delta one to the next phase where the bus has it."""
    loaded = {node: k for node, k in place.items() if node[0] > 0}
    pairs = [(k, GROUND) for k in loaded.values()]
    pairs += [
        (k, place[bus, phase % 3 + 1])
        for (bus, phase), k in loaded.items()
        if (bus, phase % 3 + 1) in place
    ]
    node, return_node = np.array(pairs).T
    return LoadModels(
        node=node,
        return_node=return_node,
        share_p=random.uniform(0.2, 0.5, len(node)),
        share_q=random.uniform(0.2, 0.5, len(node)),
        v_nominal=np.where(return_node == GROUND, 1.0, np.sqrt(3)),
        zip_p=random.dirichlet(np.ones(3), len(node)),
        zip_q=random.dirichlet(np.ones(3), len(node)),
    )
