"""The case of a test bed, whose data are runs drawn from its stochastic processes."""

import jax
import numpy as np

from dopf.cases.case import Case
from dopf.cases.measurements import Measurements, processes, replayed
from dopf.cases.plausibility import check_sizes
from dopf.cases.schema import OWN, SAMPLED, CaseConfig, Order, Processes, Series
from dopf.cases.testbed import read_bed
from dopf.devices import Conditions
from dopf.devices.flexible import HOURS
from dopf.errors import InputError, warn_of
from dopf.sim.dataset import Dataset
from dopf.sim.management import ManagementTask
from dopf.uncertainty.injections import InjectionModel

#: Sampled runs for scaling a network's inputs, and as many for choosing among its checkpoints.
_SPARE_RUNS = 64


def sampled_case(config: CaseConfig, training: bool) -> Case:
    """The processes are part of the task, so ``data.train`` is read with or without training."""
    data = config.data
    if data.validation is not None:
        raise InputError("data.validation: a test bed validates on sampled runs; leave it out")
    for key, word in ("train", OWN), ("test", SAMPLED):
        if (source := getattr(data, key)).series == word and source != Series(series=word):
            raise InputError(f"data.{key}: is '{word}', not a series, so it takes no further keys")
    bed = read_bed(config)
    check_sizes(config, training, bed.network.size)
    fitted, sources, notes = processes(config, bed)
    shared = ("load_at", "curve", "plant_gain", "plant_max", "fixed_at", "price")
    model = InjectionModel(
        **fitted,
        **{name: getattr(bed, name) for name in shared},
        devices=bed.plants.size + bed.services.size,
    )
    task = ManagementTask.on(bed.network, bed.plants, bed.services, model, **dict(config.reward))
    runs = config.runs
    # Even numbers for test runs and odd ones for the others, so that no choice of seeds mixes them.
    numbers = 2 * np.arange(runs.count), 2 * np.arange(2 * _SPARE_RUNS) + 1
    seeds = config.seed if runs.seed is None else runs.seed, config.seed
    pairs = np.concatenate(
        [np.stack(np.broadcast_arrays(*x), 1) for x in zip(seeds, numbers, strict=True)]
    )
    drawn = jax.device_get(jax.jit(_runs, static_argnums=2)(task, pairs, runs.steps))
    test, origin = drawn[: runs.count], "sampled test runs"
    if data.test.series != SAMPLED:
        if runs.seed is not None:
            raise InputError("runs.seed: the runs replay data.test, so nothing is drawn")
        measured = Measurements.read(data.test, bed, data.load_scale)
        (test, few), origin = (
            replayed(measured, bed, model, runs.count, runs.steps),
            measured.origin,
        )
        notes += [*measured.notes, *few]
        if any(map(measured.repeats, sources.values())):
            overlap = (
                f"{origin}: Test rows also occur in the training data, to which the processes "
                "were fitted, so the results are optimistic."
            )
            notes += warn_of([overlap])
    periods = {"test": _dataset(test, origin)}
    if training:
        periods["train"] = _dataset(drawn[runs.count : -_SPARE_RUNS], "sampled training runs")
        periods["validation"] = _dataset(drawn[-_SPARE_RUNS:], "sampled validation runs")
    # With the orders written in, the run's config gives the same processes without a search.
    orders = {
        kind: Order(history=fitted[kind].order[0], components=fitted[kind].order[1])
        for kind in sources
    }
    config = config.model_copy(update={"processes": Processes.model_validate(orders)})
    return Case.of_periods(config, task, periods, [bed.describe(), *bed.notes, *notes])


def _runs(task: ManagementTask, pairs: np.ndarray, steps: int) -> Conditions:
    """One run for each seed and number. So more runs leave the first ones as they are."""

    def run(pair: np.ndarray) -> Conditions:
        return task.sample(jax.random.fold_in(jax.random.key(pair[0]), pair[1]), steps)

    return jax.vmap(run)(pairs)


def _dataset(conditions: Conditions, origin: str) -> Dataset:
    return Dataset.of_episodes(conditions, step=3600 * HOURS, origin=origin)
