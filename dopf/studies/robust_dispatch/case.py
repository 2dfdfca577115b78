"""Everything that the study's config names, read and checked."""

import dataclasses

from dopf.errors import InputError
from dopf.opf.robust import RobustOPF
from dopf.opf.robust.grid import choose_model
from dopf.policies.risk import usual_conditions
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.equipment import limited_network
from dopf.studies.robust_dispatch import equipment
from dopf.studies.robust_dispatch.settings import Settings
from dopf.studies.robust_dispatch.wind import Period, in_megawatts
from dopf.studies.series import read_periods


def read_case(config: Settings, training: bool = True) -> Case:
    """The training data is read in any case, since it sets the scale of the errors."""
    config.check()
    network, notes = equipment.with_lines(config, limited_network(config)), []
    model = choose_model(network, config.risk.model)
    if not config.farms:
        farm, note = equipment.place_farm(network, model)
        config, notes = config.model_copy(update={"farms": [farm]}), [note]
    farms, listed = equipment.farms_of(config, network)
    config, network, generators, note = equipment.generators_of(config, network, model)
    notes.append(note)

    frames = read_periods(config, training=True)
    train, test = (Period.of(getattr(config.data, k), frames[k], listed) for k in ("train", "test"))
    if train.step != test.step:
        raise InputError(
            f"{test.origin}: has steps of {test.step.total_seconds():g} s and the training data of "
            f"{train.step.total_seconds():g} s, so their errors differ in kind; set data.test.step"
        )
    hours, shared = train.step.total_seconds() / 3600, train.overlaps(test)
    task = equipment.task_of(config, network, generators, farms, hours)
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
        task = equipment.with_ramps(config, task, usual_conditions(mornings))
    # Cross-validation takes the place of a period for validation.
    case = Case.of(config, task, data | {"validation": data["train"]}, notes)
    return dataclasses.replace(
        case, notes=tuple(n.replace(" and validation data", " data") for n in case.notes)
    )


def robust_opf(config: Settings, task: Task, train: Dataset) -> RobustOPF:
    """The config's problem. A feeder is linearised at its mean load and wind."""
    return RobustOPF(
        task.network,
        task.devices,
        model=config.risk.model,
        form=config.risk.form,
        rho=config.risk.price,
        one_way=config.one_way,
        around=usual_conditions(train),
    )
