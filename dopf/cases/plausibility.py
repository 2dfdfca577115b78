"""Values of a config that its schema allows, but that are in another unit or too large to run."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from dopf.cases.schema import CaseConfig
from dopf.grid import Network
from dopf.memory import LOADS, batch_bytes, check_fits

_SHARE, _RATE = "a share, not a percentage", "Adam's step size, which is usually below 0.1"
#: Per key: the most that is usual, and what the key holds.
USUAL = {
    "voltage.max": (2.0, "in p.u., so this limit never binds"),
    "control_load": (2.0, _SHARE),
    "training.jitter": (10.0, "a multiple of the loads' spread, not a percentage"),
    "sessions.capacity": (2.0, "in MWh, not kWh"),
    "vehicles.power": (2.0, "in MW, not kW"),
    "generators.share": (5.0, _SHARE),
    "lookahead.gap": (0.99, _SHARE),
    "race.gap": (0.99, _SHARE),
    "race.regret_share": (0.99, _SHARE),
    **{f"{table}.learning_rate": (1.0, _RATE) for table in ("training", "gnn", "direct", "tuning")},
}
#: A unit of this many times the network's whole load was probably given in kW.
_OVERSIZED = 50
#: The least bytes that a device takes, with its name and its settings.
_DEVICE = 1000


def doubtful_keys(config: CaseConfig, network: Network) -> list[str]:
    """A sentence on each value that seems to be in another unit."""
    doubts = [
        f"The config's {key} is {value:g}, but it is {meaning}."
        for key, (most, meaning) in USUAL.items()
        if (value := _value(config, key) or 0) > most
    ]
    load = float(np.abs(network.load_p).sum())
    for table in ("devices", "storage", "chargers"):
        ratings = [unit.p_max for unit in _value(config, table) or ()]
        if ratings and 0 < _OVERSIZED * load < max(ratings):
            doubts.append(
                f"The config's {table}.{np.argmax(ratings)}.p_max is {max(ratings):g}, but it is "
                f"in MW, and the whole load of {network.name} is {load:.3g} MW."
            )
    return doubts


def check_sizes(config: CaseConfig, training: bool, nodes: int = 1) -> None:
    """Refuse what cannot fit in memory. A run that was trained on a larger machine still opens."""
    for keys, size in _sizes(config, training, nodes):
        named = " with ".join(f"{key} = {_value(config, key)}" for key in keys)
        check_fits(f"the config's {named}", size)


def _sizes(
    config: CaseConfig, training: bool, nodes: int
) -> Iterator[tuple[tuple[str, ...], float]]:
    """Keys, and the least bytes that their values take."""
    row, trained = LOADS * nodes, batch_bytes(1, nodes)
    # These grow with the product of their keys.
    products: dict[tuple[str, ...], float] = {
        ("runs.count", "runs.steps"): row,
        ("lookahead.samples", "lookahead.horizon"): row,
        ("baselines.scenarios",): row,
        ("vehicles.count",): _DEVICE,
    }
    chargers = range(len(_value(config, "chargers") or ()))
    products |= {(f"chargers.{k}.count",): _DEVICE for k in chargers}
    if training:
        products |= {("training.batch",): trained, ("training.batch", "training.horizon"): trained}
        products |= {(f"{table}.batch", f"{table}.width"): 4 * nodes for table in ("gnn", "direct")}
        products |= {("tuning.batch",): trained, ("errors.splits",): 100}
    for keys, each in products.items():
        if None not in (values := [_value(config, key) for key in keys]):
            yield keys, each * float(np.prod(values, dtype=float))
    for key in ("controller.hidden", "proxy.hidden", "training.hidden"):
        widths = (2, *(_value(config, key) or ()), 2)
        yield (key,), 8.0 * sum(a * b for a, b in itertools.pairwise(widths))
    for key in ("gnn.width", "direct.width"):
        yield (key,), 4.0 * (_value(config, key) or 0) ** 2


def _value(config: CaseConfig, key: str) -> Any:
    """None where the key is not set."""

    def inside(table: Any, part: str) -> Any:
        return table[int(part)] if part.isdecimal() else getattr(table, part, None)

    return functools.reduce(inside, key.split("."), config)
