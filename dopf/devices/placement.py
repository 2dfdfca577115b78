"""Where inverters go on a feeder that has none, and how large they are."""

import numpy as np

from dopf.errors import InputError
from dopf.flow import power_flow
from dopf.grid import Network
from dopf.pytree import Index


def choose_sites(network: Network) -> tuple[Index, float]:
    """Nodes for inverters, and the rating of each in MW.

    A quarter of the loaded nodes get one, 16 at most. They are evenly spread over the two thirds
    whose voltage the load lowers most. At full output they raise the voltage by the width of its
    band (0.2 p.u. at most) on the linear model, or deliver three times the load if that is less.
    """
    loaded = np.setdiff1d(np.flatnonzero(network.load_p > 0), network.source.node)
    # A multiphase node without limits is a neutral or ungrounded, and no place to inject.
    if np.isfinite(network.v_max[loaded]).any():
        loaded = loaded[np.isfinite(network.v_max[loaded])]
    if not len(loaded):
        raise InputError(
            f"{network.name} has no generator and no load to place inverters by; list `devices`"
        )

    def rise(p: np.ndarray) -> np.ndarray:
        both, nothing = np.stack([0 * p, p]), np.zeros(network.size)
        flow = power_flow(network, both, load_p=nothing, load_q=nothing, method="lindistflow")
        return np.diff(np.asarray(flow.vm) ** 2, axis=0)[0] / 2

    ranked = loaded[np.argsort(-rise(np.maximum(network.load_p, 0))[loaded], kind="stable")]
    count = int(np.clip(len(loaded) // 4, 1, 16))
    nodes = np.sort(ranked[np.linspace(0, (len(loaded) - 1) * 2 / 3, count).round().astype(int)])
    most = 3 * network.load_p[loaded].sum() / count
    raised = rise(most * np.isin(np.arange(network.size), nodes))[loaded]
    band = np.clip(network.v_max - network.v_min, 0.02, 0.2)[loaded]
    return nodes, float(f"{most / max((raised / band).max(), 1.0):.3g}")
