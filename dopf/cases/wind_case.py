"""A case with wind farms, whose output is known only as a forecast when a step is planned."""

from typing import Any

import numpy as np

from dopf.cases.equipment import Placed
from dopf.cases.placement import place
from dopf.cases.schema import CaseConfig
from dopf.cases.series import Frames, shared_columns
from dopf.cases.task import OTHER_NETWORK, generators_of, hourly_task, unguided_plants
from dopf.cases.units import Farm
from dopf.cases.wind import Period, describe_wind, in_megawatts
from dopf.devices import Conditions, Fleet, Inverters, Ramping, take_over_generators
from dopf.devices.wind import WindFarms
from dopf.errors import InputError
from dopf.grid import Cost, Limits, Network
from dopf.opf.robust import RobustOPF
from dopf.opf.robust.grid import choose_model
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task

#: Per MW of CVaR and hour. In the paper's case every method then leaves the line's flow uncertain.
_RHO = 1.0


def with_wind(
    config: CaseConfig, network: Network, frames: Frames, training: bool
) -> tuple[CaseConfig, Task, dict[str, Dataset], list[str]]:
    """The config with any placed units, the task, its data, and notes on all three."""
    if config.data.validation is not None:
        raise InputError(
            "the config's data.validation: would have no effect, since with wind farms the "
            "training samples are cross-validated"
        )
    model = choose_model(network, config.risk.model)
    # In the paper's preset, only the farms follow the weather.
    followed = config.placement != "wind-farm" or config.use_equipment
    columns = shared_columns(frames) if followed else set()
    config, notes = place(_with_rho(config, model), network, columns, 1.0)
    farms, listed = _farms_of(config, network)
    network, generators, found = _generators_of(config, network, model, columns)
    notes += found + unguided_plants(network, columns)
    train, test = (Period.of(getattr(config.data, k), frames[k], listed) for k in ("train", "test"))
    if train.step != test.step:
        raise InputError(
            f"{test.origin}: has steps of {test.step.total_seconds():g} s and the training data of "
            f"{train.step.total_seconds():g} s, so their errors differ in kind; set data.test.step"
        )
    shared, seconds = train.overlaps(test), train.step.total_seconds()
    task = hourly_task(config, network, generators, seconds / 3600, farms)
    if config.alternate_weeks is None:
        config = config.model_copy(update={"alternate_weeks": shared})
    if apart := bool(config.alternate_weeks and (shared or training)):
        notes.append("Training and test data are alternate weeks, from Monday to Sunday.")
    raw = train.dataset(config, task, 0 if config.alternate_weeks else None)
    data = {
        "train": in_megawatts(raw, raw, listed, train.columns),
        "test": in_megawatts(
            test.dataset(config, task, 1 if apart else None), raw, listed, test.columns
        ),
    }
    if config.days or config.horizon > 1 or config.ramp or task.devices.initial_state() is not None:
        data = {name: period.in_days() for name, period in data.items()}
        if config.horizon > (steps := data["train"].episodes.shape[1]):
            raise InputError(
                f"the config's horizon: {config.horizon} is beyond a day's {steps} steps"
            )
    if config.ramp is not None:
        mornings = data["train"].take(data["train"].episodes[:, 0])
        task = _with_ramps(config, task, mornings.mean())
    return config, task, data, [*notes, *describe_wind(data["train"], data["test"])]


def _with_rho(config: CaseConfig, model: str) -> CaseConfig:
    if config.risk.form == "constraint" or config.risk.rho is not None:
        return config
    if model != "dc":
        raise InputError(
            f"the config's risk.rho: is required on a feeder, per p.u., if risk.form is "
            f"'{config.risk.form}'. The form 'constraint' needs none"
        )
    return config.model_copy(update={"risk": config.risk.model_copy(update={"rho": _RHO})})


def _farms_of(config: CaseConfig, network: Network) -> tuple[WindFarms, list[Farm]]:
    """The farms, and the config's entry for each."""
    try:
        placed = Placed.of(config.farms, network, "farms", "wind")
    except InputError as error:
        raise InputError(f"{error}. {OTHER_NETWORK}") from None
    if len(placed.units) > len(config.farms):
        raise InputError("the config's farms: on a multiphase network name one node, such as 675.1")
    size = np.sum(placed.column("nominal", 0.0))
    if size > 10 * (load := np.abs(network.load_p).sum()) > 0:
        raise InputError(
            f"the config's farms: {size:g} MW of wind do not suit {network.name}, whose load is "
            f"{load:.4g} MW. {OTHER_NETWORK}"
        )
    return WindFarms(placed.names, placed.node), placed.units


def _generators_of(
    config: CaseConfig, network: Network, model: str, columns: set[str]
) -> tuple[Network, Inverters | None, list[str]]:
    """As `generators_of`, with the keys `ramp` and `device_limits`, and for the DC model."""
    units = network.generators
    own = not config.devices and not units.slack.all()
    if config.ramp is not None and not (own and config.device_limits):
        raise InputError(
            "the config's ramp: is for a network's own generators, with device_limits on. "
            "Listed `devices` take their own `ramp`"
        )
    devices: Any
    if own and model == "dc":
        devices, zero = take_over_generators(network)[1], np.zeros(np.sum(~units.slack))
        rating = Limits(devices.rating.p_min, devices.rating.p_max, zero, zero)
        devices = devices.replace(rating=rating, cost_q=Cost.quadratic(zero))
        network = network.replace(generators=units.replace(p=units.p * units.slack))
        notes = [
            f"The devices are the network's {devices.size} generators and its slack. Their active "
            "power is set, and on the AC flow they go on holding their voltages."
        ]
    else:
        network, devices, notes = generators_of(config, network, columns)
    if devices is not None and not config.device_limits:
        curtailed = np.any(devices.curtailment) or devices.curtailment_price is not None
        if curtailed or isinstance(devices, Ramping):
            raise InputError(
                "the config's device_limits: must be on for devices that ramp or are curtailed"
            )
        devices = devices.replace(rating=_unlimited(devices.rating, reactive=model != "dc"))
        notes.append("The generators' limits are lifted, since device_limits is off.")
    if not (own and config.device_limits):  # the source then stands for the wider grid
        free = _unlimited(network.generators.limits, reactive=False)
        network = network.replace(generators=network.generators.replace(limits=free))
    return network, devices, notes


def _unlimited(limits: Limits, reactive: bool) -> Limits:
    most = np.full(len(limits.p_max), np.inf)
    return Limits(-most, most, *((-most, most) if reactive else (limits.q_min, limits.q_max)))


def _with_ramps(config: CaseConfig, task: Task, usual: Conditions) -> Task:
    """With ramping generators, which start each day at their best dispatch for ``usual``."""
    assert isinstance(task.devices, Fleet)
    units, *others = task.devices.groups
    assert isinstance(units, Inverters)
    opf = RobustOPF(task.network, task.devices, model=config.risk.model, one_way=config.one_way)
    start = opf.schedule(usual).setpoints[0, 0, : units.size]
    fields = {name: value for name, value in vars(units).items() if not name.startswith("_")}
    low, high = units.rating.p_min, units.rating.p_max
    ramping = Ramping(**fields, ramp=config.ramp * high, initial=np.clip(start, low, high))
    return task.replace(devices=Fleet.of(ramping, *others))
