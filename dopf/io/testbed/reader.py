"""A test bed for active network management, from a folder of tables. docs/anm.md has the format."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from dopf import resources
from dopf.devices.flexible import Curtailable, FlexibleLoads
from dopf.errors import InputError, listing
from dopf.grid import Limits, Network
from dopf.io.networks import read_network
from dopf.io.testbed.shared_tables import read_curve, read_prices, read_processes
from dopf.io.testbed.sheet import Sheet
from dopf.pytree import Array, Index

#: The paper has the first three. The authors' largest bed has services for two more.
Flexibility = Literal["low", "medium", "high", "very_high", "full"]
LEVELS: tuple[Flexibility, ...] = get_args(Flexibility)


@dataclasses.dataclass(frozen=True)
class Bed:
    """A network with its loads, plants and services. See `InjectionModel` for the arrays."""

    network: Network
    plants: Curtailable
    services: FlexibleLoads
    load_at: Array
    plant_gain: Array
    plant_max: Array
    fixed_at: Array
    curve: Array
    price: Array
    #: By name, the arguments of `MixtureProcess.of`, if the bed brings its own processes.
    processes: dict[str, tuple[Array, ...]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def describe(self) -> str:
        flexible = np.abs(self.services.signal).max(axis=1).sum()
        return (
            f"{self.network.name}: loads: {self.load_at.shape[1]}, of which {self.services.size} "
            f"flexible by {flexible:.3g} MW; plants: {len(self.plant_max)} with "
            f"{self.plant_max.sum():.3g} MW, of which {self.plants.size} curtailable."
        )


def builtin_testbeds() -> dict[str, Path]:
    found = (resources.folder("datasets") / "testbeds").glob("*/devices.csv")
    return {path.parent.name: path.parent for path in sorted(found)}


def read_testbed(source: str | os.PathLike[str], flexibility: Flexibility = "medium") -> Bed:
    """Read a built-in bed or a folder, with the services up to a level of flexibility.

    The prices, the power curve and ``processes`` may be in the folder or in the one above it.
    """
    if flexibility not in LEVELS:
        raise InputError(f"flexibility is {flexibility!r}; use one of {listing(LEVELS)}")
    folder = builtin_testbeds().get(str(source), Path(source))
    if not (folder / "devices.csv").exists():
        inside = [path.parent.name for path in sorted(folder.glob("*/devices.csv"))]
        hint = f"; its folders {listing(inside)} are" if inside else ""
        raise InputError(f"{folder}: has no devices.csv, so it is not a test bed{hint}")

    def shared(name: str) -> Path:
        above = folder.resolve().parent / name
        return above if above.exists() and not (folder / name).exists() else folder / name

    network = read_network(folder / "network.m").replace(name=folder.resolve().name)
    if network.load_p.any() or network.load_q.any() or not network.generators.slack.all():
        raise InputError(f"{folder / 'network.m'}: has loads or plants; list them in devices.csv")
    devices = Sheet.read(folder / "devices.csv")
    kind = devices.choice("kind", ("slack", "load", "wind", "pv"))
    devices.unique("device")
    _check_slack(devices.take(kind == "slack"), network)
    loads, plants = devices.take(kind == "load"), devices.take(np.isin(kind, ("wind", "pv")))
    if not len(loads):
        raise InputError(f"{devices.path}: lists no load")
    curtailable = plants.choice("curtailable", ("0", "1")) == "1"
    if not curtailable.any():
        raise InputError(f"{devices.path}: lists no curtailable plant")
    controlled, fixed = plants.take(curtailable), plants.take(~curtailable)
    plants = plants.take(np.argsort(~curtailable, kind="stable"))
    windy, gain = plants.choice("kind", ("wind", "pv")) == "wind", np.zeros((2, len(plants)))
    gain[0, windy] = plants.take(windy).numbers("wind_rated_MW", above=0)
    gain[1, ~windy] = plants.take(~windy).numbers("pv_MW_per_Wm2", above=0)
    notes: list[str] = []
    return Bed(
        network,
        _plants(controlled, network, notes),
        _services(folder, flexibility, loads, network),
        load_at=_at_nodes(loads, network) * loads.numbers("load_scale", least=0)[:, None],
        plant_gain=gain,
        plant_max=plants.numbers("Pmax_MW", above=0),
        fixed_at=_at_nodes(fixed, network),
        curve=read_curve(shared("wind_power_curve.csv")),
        price=read_prices(shared("curtailment_price.csv")),
        processes=read_processes(path) if (path := shared("processes")).exists() else {},
        notes=tuple(notes),
    )


def _nodes(sheet: Sheet, network: Network) -> Index:
    return sheet.positions("bus", network.node_names, "a bus of network.m")


def _at_nodes(sheet: Sheet, network: Network) -> Array:
    at = np.eye(network.size)[_nodes(sheet, network)]
    return np.stack([at, at * sheet.numbers("q_over_p")[:, None]])


def _check_slack(slack: Sheet, network: Network) -> None:
    held = np.full(network.size, np.nan)
    held[network.source.node] = network.source.vm
    same = np.isclose(held[_nodes(slack, network)], slack.numbers("v_set_pu"))
    slack.refuse(~same, "v_set_pu", "is not the voltage that network.m holds at this bus")


def _plants(sheet: Sheet, network: Network, notes: list[str]) -> Curtailable:
    """The polygons, from boxes and MATPOWER's capability curves."""
    names = tuple(map("{}-{}".format, sheet.text("kind"), sheet.text("device")))
    p_max = sheet.numbers("Pmax_MW", above=0)
    sheet.refuse(sheet.numbers("Pmin_MW") != 0, "Pmin_MW", "must be 0 for a curtailable plant")
    sheet.refuse(sheet.numbers("Qmin_MVAr") > 0, "Qmin_MVAr", "must not be above 0")
    bounds = {"min": sheet.numbers("Qmin_MVAr"), "max": sheet.numbers("Qmax_MVAr", least=0)}
    if (free := bounds["min"] == bounds["max"]).any():
        bounds = {
            "min": np.where(free, -p_max, bounds["min"]),
            "max": np.where(free, p_max, bounds["max"]),
        }
        unlimited = listing(np.array(names)[free].tolist())
        notes.append(f"Qmin equals Qmax for {unlimited}, which means no limit; Pmax is used.")
    first, second = sheet.numbers("Pc1"), sheet.numbers("Pc2")
    curved, cuts = first != second, []
    for side, sign in ("max", 1.0), ("min", -1.0):
        one, other = (sign * sheet.numbers(f"Qc{k}{side}") for k in (1, 2))
        fall = np.where(curved, (one - other) / np.where(curved, second - first, 1.0), 0.0)
        reach = np.where(curved, one + fall * first, np.inf)
        sheet.refuse(fall < 0, f"Qc2{side}", "makes the reactive range widen with the power")
        sheet.refuse(fall * p_max > reach + 1e-9, f"Qc2{side}", "rules out Q = 0 at Pmax")
        bounds[side] = sign * np.minimum(sign * bounds[side], reach)
        cuts.append(np.stack([fall, np.full(len(sheet), sign), reach], axis=1))
    rating = Limits(0 * p_max, p_max, bounds["min"], bounds["max"], cuts=np.stack(cuts, axis=1))
    return Curtailable(names, _nodes(sheet, network), rating)


def _services(folder: Path, flexibility: str, loads: Sheet, network: Network) -> FlexibleLoads:
    paths = folder / "flex_services.csv", folder / "flex_signals.csv"
    if not any(path.exists() for path in paths):
        nothing: Any = np.zeros(0, int)
        return FlexibleLoads((), nothing, nothing, np.ones((0, 1)), np.zeros(0), np.zeros(0))
    services, signals = map(Sheet.read, paths)
    services.unique("service")
    services.unique("device")
    owners = loads.take(services.positions("device", loads.text("device"), "a load of devices.csv"))
    node = _nodes(owners, network)
    services.refuse(_nodes(services, network) != node, "bus", "is not the bus of its device")
    service = signals.positions("service", services.text("service"), "in flex_services.csv")
    duration, listed = (
        services.numbers("n_steps", least=1),
        np.bincount(service, None, len(services)),
    )
    services.refuse(duration != listed, "n_steps", "is not its number of rows in flex_signals.csv")
    step, change = signals.numbers("step", least=0), signals.numbers("dP_MW")
    signals.refuse((step >= listed[service]) | (step % 1 != 0), "step", "is not below n_steps")
    signals.unique("step", within=service)
    signals.refuse((step == 0) & (np.abs(change) < 1e-6), "dP_MW", "cannot start a signal")
    signal = np.zeros((len(services), listed.max(initial=1)))
    signal[service, step.astype(int)] = change
    unbalanced = np.abs(signal.sum(axis=1)) > 0.01 * np.abs(signal).sum(axis=1)
    services.refuse(unbalanced, "service", "has a signal whose sum is not zero")
    level = services.choice("lowest_flex_level", LEVELS)
    kept = np.isin(level, LEVELS[: LEVELS.index(flexibility) + 1])
    return FlexibleLoads(
        names=tuple(f"load-{name}" for name in owners.text("device")[kept]),
        node=node[kept],
        duration=listed[kept],
        signal=signal[kept, : listed[kept].max(initial=1)],
        fee=services.numbers("activation_cost", least=0)[kept],
        q_over_p=owners.numbers("q_over_p")[kept],
    )
