"""The one description of a grid that every other part of dopf works on."""

import numpy as np

from dopf.errors import InputError
from dopf.grid.branches import Branches
from dopf.grid.cost import Cost
from dopf.grid.equipment import Equipment
from dopf.grid.limits import Limits
from dopf.grid.loads import GROUND, LoadModels
from dopf.pytree import Array, Index, PyTree, aside, static

#: The ``phase`` of a node that stands for a line-to-line voltage; see `with_line_voltages`.
LINE_TO_LINE = -1


class Source(PyTree):
    """The voltages that the wider grid imposes.

    Without an admittance the nodes are slack nodes, held at ``vm`` and ``va``. With one, those
    voltages stand behind the admittance matrix ``g + j b`` (sources, sources), in per unit.
    """

    node: Index = static()
    vm: Array
    va: Array  #: degrees
    g: Array | None = None
    b: Array | None = None

    @property
    def stiff(self) -> bool:
        return self.g is None


class Generators(PyTree):
    """The generators in service, one row per generator and node, in MW and Mvar."""

    names: tuple[str, ...] = static()
    node: Index = static()
    #: Stands for the source at its node (at most one does), so its ``p`` and ``q`` are results.
    slack: Index = static()
    #: Holds its node at ``v_set``, so its ``q`` is a result. False at the source's nodes.
    regulating: Index = static()
    p: Array
    q: Array
    v_set: Array
    limits: Limits
    cost_p: Cost
    cost_q: Cost

    def take(self, rows: Index) -> "Generators":
        """Some of the generators, by position."""
        return Generators(
            names=tuple(self.names[row] for row in rows),
            node=self.node[rows],
            slack=self.slack[rows],
            regulating=self.regulating[rows],
            p=self.p[rows],
            q=self.q[rows],
            v_set=self.v_set[rows],
            limits=self.limits.take(rows),
            cost_p=self.cost_p.take(rows),
            cost_q=self.cost_q.take(rows),
        )


class Network(PyTree):
    """A balanced or multiphase grid. A node is a bus, or one phase of a bus.

    Powers are in MW and Mvar per node. Voltages, impedances and admittances are in per unit of
    ``base_kv`` and ``base_mva``; on a multiphase network both bases are per phase. Get one from
    `read_network`, and a changed copy from ``network.replace(load_p=...)``.
    """

    name: str = static()
    node_names: tuple[str, ...] = static()  #: "18", or "671.2" for bus.phase
    phase: Index = static()  #: the number after the dot; 0 throughout a balanced network
    base_mva: float = static()  #: the power of 1 p.u.
    base_kv: Index = static()  #: the voltage of 1 p.u. at each node; 0 where the file gives none
    #: Their ``names``, and per terminal a ``rating`` in MVA. On a balanced network also
    #: ``from_node``, ``to_node``, ``r`` and ``x`` in p.u., ``ratio``, and ``shift`` in degrees.
    branches: Branches
    source: Source  #: the ``node`` positions that the wider grid holds, with ``vm`` and ``va``
    #: Those in service: ``names``, ``node``, ``p``, ``q``, ``limits``, ``cost_p`` and ``cost_q``.
    generators: Generators
    load_p: Array  #: MW consumed at each node, at nominal voltage
    load_q: Array  #: Mvar, likewise
    shunt_g: Array  #: the conductance from each node to the ground, in p.u.
    shunt_b: Array  #: the susceptance; positive for a capacitor
    v_min: Array  #: p.u. per node; 0 where there is no limit
    v_max: Array  #: p.u. per node; infinite where there is no limit
    load_models: LoadModels | None = None  #: None if every load is constant power to ground
    #: Where Newton's method starts; without them, from the voltages at no load.
    start_vm: Array | None = None
    start_va: Array | None = None
    notes: tuple[str, ...] = static(default=())  #: what the reader assumed, as sentences
    #: The voltage-regulating generators that have become devices. They tell the flow which of its
    #: solutions the network is operated at; see `dopf.flow.operable`.
    _released: Generators | None = None
    #: (nodes, 2): x and y in the file's units, NaN where unknown. None if the file has none.
    coordinates: Index | None = aside(default=None)
    #: The file's plants, batteries and profiles, of which `load_case` makes devices and data.
    equipment: Equipment = aside(default=Equipment())

    def __repr__(self) -> str:
        return f"Network({self.name!r}, {self.size} nodes, {len(self.branches.names)} branches)"

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.node_names)

    @property
    def ports(self) -> int:
        """The number of nodes, plus that of the pairs of nodes between which devices inject."""
        return self.size + (0 if self.load_models is None else self.load_models.ports)

    @property
    def balanced(self) -> bool:
        """Whether a node is a whole bus, and not one phase of it."""
        return not self.phase.any()

    @property
    def bus_names(self) -> tuple[str, ...]:
        """The bus of each node."""
        if self.balanced:
            return self.node_names
        return tuple(name.rpartition(".")[0] for name in self.node_names)

    @property
    def slack_nodes(self) -> Index:
        """The nodes whose voltage is fixed."""
        return self.source.node if self.source.stiff else self.source.node[:0]

    @property
    def regulated_nodes(self) -> Index:
        """The nodes whose voltage magnitude a generator holds (PV nodes)."""
        return np.unique(self.generators.node[self.generators.regulating])

    @property
    def watched(self) -> Index:
        """A mask of the nodes whose voltages matter: those with a limit, or all if none has one."""
        limited = (self.v_min > 0) | (self.v_max < np.inf)
        return limited | ~limited.any()

    def nodes_of(self, name: str | int) -> Index:
        """The positions of a node (``"671.2"``), or of all the phases of a bus (``"671"``)."""
        pairs = zip(self.bus_names, self.phase, strict=True)
        buses = ["" if phase == LINE_TO_LINE else bus for bus, phase in pairs]
        for fold in (str, str.casefold):
            for names in (self.node_names, buses):
                found = [i for i, known in enumerate(names) if fold(known) == fold(str(name))]
                if found:
                    return np.array(found)
        raise InputError(f"{self.name} has no bus or node '{name}'")

    def terminals_of(self, name: str | int, delta: bool = False) -> tuple[tuple[int, int], ...]:
        """The legs of one unit, for a device's ``terminals``: in grounded wye, or in delta.

        ``name`` is a bus for all its phases, or lists some of them, as ``"671.1.3"`` does.
        """
        bus, *phases = str(name).split(".")
        if self.balanced:
            nodes = self.nodes_of(name)[:1].tolist()
        elif len(phases) > 1 and all(map(str.isdigit, phases)):
            nodes = [int(self.nodes_of(f"{bus}.{phase}")[0]) for phase in dict.fromkeys(phases)]
        else:
            nodes = self.nodes_of(name).tolist()
            nodes = [node for node in nodes if self.phase[node] <= 3] or nodes
        if self.balanced or not delta:
            return tuple((node, GROUND) for node in nodes)
        if len(nodes) < 2:
            raise InputError(f"a delta connection needs two or three phases, and '{name}' has one")
        legs = tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))
        return legs[:1] if len(nodes) == 2 else legs
