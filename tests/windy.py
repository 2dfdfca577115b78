"""A four-bus ring with two wind farms, and the six-bus feeder with every kind of linear device."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dopf
from dopf.cases import equipment
from dopf.cases.equipment import inverters_of
from dopf.cases.units import ConsumerUnit, Device, StorageUnit
from dopf.devices import take_over_generators
from tests import feeder

RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0   0  0 0 1 1 0 110 1 1.1 0.9;
 2 2 60  10 0 0 1 1 0 110 1 1.1 0.9;
 3 1 150 20 2 0 1 1 0 110 1 1.1 0.9;
 4 2 40  10 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
 1 0  0 200 -200 1 100 1 200 0;
 2 50 0 200 -200 1 100 1 150 0;
 4 50 0 200 -200 1 100 1 120 5;
];
mpc.branch = [
 1 2 0.001 0.05 0 100 0 0 0    0 1 -360 360;
 2 3 0.001 0.04 0 90  0 0 0    0 1 -360 360;
 3 4 0.001 0.06 0 90  0 0 0.98 1 1 -360 360;
 4 1 0.001 0.08 0 0   0 0 0    0 1 -360 360;
];
mpc.gencost = [
 2 0 0 3 0.05 22 3;
 2 0 0 3 0.03 20 0;
 2 0 0 3 0.08 25 0;
];
"""


def errors(count=20, periods=1, farms=2, size=4.0, seed=0):
    """Skewed, correlated and biased."""
    steps = np.random.default_rng(seed).gamma(2.0, size=(count, periods, farms)) - 1.8
    return size * np.cumsum(steps + 0.3 * steps[..., ::-1], axis=1) / 1.5


def conditions(network, devices, forecast, periods=1, **signals):
    """The network's own load, with the forecast for the wind."""
    own = dopf.Conditions.nominal(network, devices)
    signals = {"forecast": forecast, "wind": forecast} | signals
    parts = own.load_p, own.load_q, own.availability
    tiled = {k: np.broadcast_to(x, (periods, np.shape(x)[-1])) for k, x in signals.items()}
    return dopf.Conditions(*(np.tile(x, (periods, 1)) for x in parts), tiled)


@functools.cache
def ring(ramp=None):
    """The network and its devices."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ring.m").write_text(RING)
        network, units = take_over_generators(dopf.read_network(path))
    if ramp is not None:
        fields = {name: x for name, x in vars(units).items() if not name.startswith("_")}
        units = dopf.Ramping(**fields, ramp=np.full(2, ramp), initial=np.array([90.0, 30.0]))
    return network, dopf.Fleet.of(units, dopf.WindFarms(("west", "east"), np.array([1, 2])))


def on_ring(periods=1, ramp=None, **options):
    """A problem, and its conditions."""
    network, devices = ring(ramp)
    return dopf.RobustOPF(network, devices, **options), conditions(
        network, devices, np.array([30.0, 40.0]), periods
    )


HOURS, STEPS = 6.0, 4


@functools.cache
def task():
    """A day of it has four steps."""
    network = feeder.task().network
    source = network.generators.replace(cost_p=dopf.Cost.quadratic([10.0]))
    network = network.replace(generators=source)
    unit = Device(bus="4", p_max=0.6, s_max=0.62, ramp=0.3, cost_p=[1.0, 10.0, 30.0])
    store = StorageUnit(bus="6", p_max=0.1, capacity=2.0, charging=0.9, degradation=9.0)
    consumer = ConsumerUnit(bus="5", flexibility=0.5, shifting=20.0, unserved=40.0)
    devices = dopf.Fleet.of(
        inverters_of([unit], network),
        equipment.storage_of([store], network, HOURS, STEPS),
        dopf.WindFarms(("wind",), network.nodes_of("6")),
        equipment.consumers_of([consumer], network, HOURS, STEPS),
    )
    return dopf.Task.of(network, devices).quick()


def days(count=3, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-03", periods=count * STEPS, freq="6h")
    price = np.tile([2.0, 9.0, 4.0, 7.0], count) + rng.uniform(0, 1, len(times))
    frame = pd.DataFrame({"load": rng.uniform(0.7, 1, len(times)), "price": price}, times)
    wind = 0.3 + 0.02 * rng.normal(size=len(times) + 1)
    return dopf.Dataset.of(task(), frame).with_signals(wind=wind[1:], forecast=wind[:-1]).in_days()
