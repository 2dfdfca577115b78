"""A short day on the six-bus feeder, with every feature that the branch-flow equations have."""

import functools

import jax
import numpy as np
import pandas as pd

import dopf
from dopf.cases import equipment
from dopf.cases.equipment import inverters_of
from dopf.cases.units import ChargerUnit, ConsumerUnit, Device, StorageUnit
from dopf.opf.horizon import HorizonSolver
from tests import days, feeder

HOURS, STEPS = days.HOURS, days.STEPS


def network(rated="power"):
    """With a tap, a branch that points at the source, charging, a capacitor and a tight rating."""
    plain = feeder.task().network
    lines, turned = plain.branches, np.arange(5) == 3
    lines = lines.replace(
        from_node=np.where(turned, lines.to_node, lines.from_node),
        to_node=np.where(turned, lines.from_node, lines.to_node),
        ratio=np.array([0.995, 1, 1, 1.005, 1]),
        b_from=np.full(5, 0.002),
        b_to=np.full(5, 0.003),
        rating=np.tile([np.inf, np.inf, np.inf, 0.36, np.inf], 2),
        rated=rated,
    )
    return plain.replace(branches=lines, shunt_b=0.02 * np.eye(6)[2])


def fleet():
    grid = network()
    units = [
        Device(bus="4", p_max=0.6, ramp=0.1, power_factor=0.9, cost_p=[1, 20, 250], cost_q=[0]),
        Device(bus="6", p_max=0.9, s_max=0.85, availability="pv", power_factor=0.98),
    ]
    store = StorageUnit(
        bus="6", p_max=0.1, q_max=0.02, capacity=0.8, charging=0.9, degradation=20.0
    )
    charger = ChargerUnit(bus="3", p_max=0.01, count=2, degradation=0.5)
    return dopf.Fleet.of(
        inverters_of(units, grid),
        equipment.storage_of([store], grid, HOURS, STEPS),
        equipment.chargers_of([charger], grid, HOURS),
        equipment.consumers_of([ConsumerUnit(bus="5")], grid, HOURS, STEPS),
    )


@functools.cache
def task(rated="power"):
    return dopf.Task.of(network(rated), fleet()).quick()


@functools.cache
def data():
    """Three days: one of heavy load, one of strong sun, and one of negative prices."""
    columns = {
        "load": [0.6, 0.5, 0.8, 1.05, 0.95, 0.6, *[0.3] * 6, 0.5, 0.4, 0.5, 0.6, 0.7, 0.5],
        "pv": [0, 0, 0.2, 0.1, 0, 0, 0, 0.3, 1, 0.9, 0.1, 0, 0, 0.1, 0.3, 0.3, 0.1, 0],
        "price": [20, 15, 45, 30, 60, 25, 30, 35, 20, 22, 50, 40, -30, -40, -20, 10, -35, 15],
    }
    frame = pd.DataFrame(columns, pd.date_range("2024-01-03", periods=18, freq="4h"), dtype=float)
    whole = dopf.Dataset.of(task(), frame).in_days()
    return dopf.with_arrivals(whole, task().devices.groups[2], days.sessions())


def day(number):
    return data()[data().episodes[number]]


@functools.cache
def solver(rated="power"):
    return HorizonSolver(task(rated).network, task(rated).devices)


@functools.cache
def hindsight(number, rated="power"):
    return solver(rated).solve(day(number)[None], tolerance=1e-10)


def states(number, dispatch):
    """The devices' state ahead of each step and after the last, under a dispatch (steps,)."""
    devices = task().devices
    found = [devices.initial_state()]
    for step in range(STEPS):
        found.append(_after(devices, dispatch.p[step], day(number)[step], found[-1]))
    return found


@jax.jit
def _after(devices, p, now, state):
    limits = devices.limits(now, state)
    return devices.transition(dopf.Dispatch(p.clip(limits.p_min, limits.p_max), p), now, state)
