"""Everything that the study's config names, read and checked."""

import dataclasses

from dopf.errors import InputError
from dopf.opf.robust import RobustOPF
from dopf.opf.robust.grid import choose_model
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.equipment import limited_network
from dopf.studies.robust_dispatch import equipment
from dopf.studies.robust_dispatch.settings import Settings
from dopf.studies.robust_dispatch.wind import Period, describe_wind, hours, in_megawatts
from dopf.studies.series import read_periods

#: Per MW of CVaR and hour. In the paper's case every method then leaves the line's flow uncertain.
_RHO = 1.0


def read_case(config: Settings, training: bool = True) -> Case:
    """The training data is read in any case, since it sets the scale of the errors."""
    network, notes = equipment.with_lines(config, limited_network(config))
    model = choose_model(network, config.risk.model)
    if not config.farms:
        farm, note = equipment.place_farm(network, model)
        config, notes = config.model_copy(update={"farms": [farm]}), [*notes, note]
    farms, listed = equipment.farms_of(config, network)
    config = _with_rho(config, model)
    config, network, generators, note = equipment.generators_of(config, network, model)
    notes.append(note)

    frames = read_periods(config, training=True)
    train, test = (Period.of(getattr(config.data, k), frames[k], listed) for k in ("train", "test"))
    if train.step != test.step:
        raise InputError(
            f"{test.origin}: has steps of {test.step.total_seconds():g} s and the training data of "
            f"{train.step.total_seconds():g} s, so their errors differ in kind; set data.test.step"
        )
    shared, seconds = train.overlaps(test), train.step.total_seconds()
    task = equipment.task_of(config, network, generators, farms, seconds / 3600)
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
    if config.horizon > 1 or config.ramp or task.devices.initial_state() is not None:
        data = {name: period.in_days() for name, period in data.items()}
        if config.horizon > (steps := data["train"].episodes.shape[1]):
            raise InputError(
                f"the config's horizon: {config.horizon} is beyond a day's {steps} steps"
            )
    if config.ramp is not None:
        mornings = data["train"].take(data["train"].episodes[:, 0])
        task = equipment.with_ramps(config, task, mornings.mean())
    case = Case.of(config, task, data, [*notes, *describe_wind(data["train"], data["test"])])
    # Cross-validation takes the place of a period for validation.
    return dataclasses.replace(case, train=data["train"], validation=data["train"])


def _with_rho(config: Settings, model: str) -> Settings:
    if config.risk.form == "constraint" or config.risk.rho is not None:
        return config
    if model != "dc":
        raise InputError(
            f"the config's risk.rho: is required on a feeder, per p.u., if risk.form is "
            f"'{config.risk.form}'. The form 'constraint' needs none"
        )
    return config.model_copy(update={"risk": config.risk.model_copy(update={"rho": _RHO})})


def robust_opf(config: Settings, task: Task, train: Dataset) -> RobustOPF:
    """The config's problem. A feeder is linearised at its mean load and wind."""
    return RobustOPF(
        task.network,
        task.devices,
        model=config.risk.model,
        form=config.risk.form,
        rho=None if config.risk.rho is None else config.risk.rho * hours(train),
        memory=config.memory,
        one_way=config.one_way,
        around=train.mean(),
    )
