"""The six-bus feeder with one device of every kind, and some days of data for it."""

import functools

import numpy as np
import pandas as pd

import dopf
from dopf.cases import equipment
from dopf.cases.equipment import inverters_of
from dopf.cases.units import ChargerUnit, ConsumerUnit, Device, StorageUnit
from tests import feeder

HOURS, STEPS = 4.0, 6


def fleet():
    network = feeder.task().network
    store = StorageUnit(bus="6", p_max=0.1, capacity=1.5, charging=0.9, degradation=2.0)
    charger = ChargerUnit(bus="3", p_max=0.01, count=2)
    return dopf.Fleet.of(
        inverters_of([Device(bus="4", p_max=0.6, ramp=0.2, power_factor=0.8)], network),
        equipment.storage_of([store], network, HOURS, STEPS),
        equipment.chargers_of([charger], network, HOURS),
        equipment.consumers_of([ConsumerUnit(bus="5")], network, HOURS, STEPS),
    )


def sessions():
    """Two a day in one week of 2019: from 08:00 to 16:00, and from 12:00 into the next day."""
    days = pd.date_range("2019-07-01", periods=7)
    arrival = (days + pd.Timedelta("8h")).append(days + pd.Timedelta("12h"))
    stay = pd.to_timedelta(np.repeat([8, 20], 7), "h")
    energy = 0.02 + 0.001 * arrival.dayofweek
    return pd.DataFrame({"arrival": arrival, "departure": arrival + stay, "energy": energy})


@functools.cache
def task():
    return dopf.Task.of(feeder.task().network, fleet()).quick()


@functools.cache
def data(count=5):
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-03", periods=count * STEPS, freq="4h")
    columns = {"load": rng.uniform(0.3, 1, len(times)), "price": rng.uniform(-5, 60, len(times))}
    days = dopf.Dataset.of(task(), pd.DataFrame(columns, times)).in_days()
    return dopf.with_arrivals(days, task().devices.groups[2], sessions())
