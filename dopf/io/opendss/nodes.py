"""The nodes of a solved circuit, and where the active element meets them."""

import dataclasses
from typing import Any

import numpy as np

from dopf.grid import GROUND
from dopf.io.opendss.engine import bus_bases
from dopf.pytree import Array, Index

BASE_MVA = 1.0  #: per phase


@dataclasses.dataclass(frozen=True)
class Nodes:
    """Every node that the engine lists, energised or not, in the script's bus order."""

    names: list[str]
    base_kv: Array
    voltage: Array  #: OpenDSS's solution, complex, in p.u.
    #: Maps the engine's own node numbers, where 0 is the ground, to positions.
    position: Index

    @classmethod
    def of(cls, engine: Any) -> "Nodes":
        names, bases = engine.Circuit.AllNodeNames(), bus_bases(engine)
        base_kv = np.array([bases[name.rpartition(".")[0]] for name in names])
        volts = complex_array(engine.Circuit.AllBusVolts())
        place = {name.upper(): i for i, name in enumerate(names)}
        position = np.array([GROUND, *(place[n.upper()] for n in engine.Circuit.YNodeOrder())])
        return cls(names, base_kv, volts / (1e3 * base_kv), position)

    def of_element(self, engine: Any) -> Index:
        """The node of each conductor of the active element, terminal by terminal."""
        return self.position[engine.CktElement.NodeRef()]

    def admittance(self, engine: Any, at: Index) -> Array:
        """The active element's primitive admittance in per unit; zero at grounded conductors."""
        siemens = complex_array(engine.CktElement.YPrim()).reshape(len(at), len(at)).T
        kv = np.where(at == GROUND, 0.0, self.base_kv[at])
        return siemens * np.outer(kv, kv) / BASE_MVA

    def volts(self, at: Index) -> Array:
        return np.where(at == GROUND, 0.0, 1e3 * self.base_kv[at] * self.voltage[at])


def complex_array(pairs: Any) -> Array:
    values = np.asarray(pairs)
    return values.ravel("F") if np.iscomplexobj(values) else values.astype(float).view(complex)
