"""ADMM off the balanced radial feeder, and with a user's own devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dopf
from dopf.grid.topology import electrical_distance
from dopf.opf.horizon import HorizonSolver
from tests import feeder, networks, sequential
from tests.opf import cases


def sagging(network):
    """With a lowest voltage that binds, and the conditions of one step."""
    devices, flow = cases.inverters(network), dopf.power_flow(network)
    now = dopf.Conditions.nominal(network, devices).replace(signals={"price": np.full(1, 0.05)})
    free = dopf.IpoptSolver(network, devices).solve(now).dispatch
    lowest = float(dopf.Task.of(network, devices).flow(free, now).vm.min())
    assert lowest > flow.vm.min()
    return cases.limited(network, lowest + 2e-4), devices, now


@pytest.mark.parametrize(
    "network",
    [
        pytest.param(networks.meshed(pv=1), id="meshed"),
        pytest.param(networks.three_phase(load_models=False), id="3", marks=pytest.mark.slow),
    ],
)
def test_it_finds_ipopts_dispatch_and_lmps_and_their_derivatives(network):
    network, devices, now = sagging(network)
    admm, best = dopf.ADMM(network, devices, tolerance=1e-9), dopf.IpoptSolver(network, devices)

    def loaded(share):
        return now.replace(load_p=share * now.load_p)

    def cleared(share):
        """Without the AC check, which is the same on every network."""
        given = admm._given(loaded(share)[None], 0.0, 0.0, None)[1]
        found, progress, prices, _ = admm._relax(*given, admm.first())
        own = admm.unit * found.offered, prices
        return own, (own, progress.converged)

    def exact(share):
        found = best.solve(loaded(share))
        assert found.status == dopf.Status.OPTIMAL
        return found.dispatch.stacked, np.stack([found.price_p, found.price_q])

    slopes, (own, converged) = jax.jit(jax.jacrev(cleared, has_aux=True))(1.0)
    assert converged
    for part, (above, below) in enumerate(zip(exact(1 + 1e-4), exact(1 - 1e-4), strict=True)):
        np.testing.assert_allclose(own[part], (above + below) / 2, atol=1e-5 * abs(above).max())
        slope = (above - below) / 2e-4
        np.testing.assert_allclose(slopes[part], slope, atol=2e-3 * abs(slope).max())


class Tanks(dopf.Devices):
    """Heat stores that leak and are drawn on, and must be neither empty nor overfull."""

    shortfall: float
    surplus: float

    def initial_state(self):
        return jnp.full(self.size, 0.05)

    def describe(self, conditions, state=None):
        return dopf.Dynamics(
            limits=dopf.Limits(-0.02, 0.0, 0.0, 0.0),
            weight=300.0,
            energy=self.initial_state() if state is None else state,
            kept=0.9,
            inflow=-0.03,
            charging=4.0,
            discharging=4.0,
            energy_min=0.0,
            energy_max=0.06,
            target=0.02,
            due=conditions.signals.get("due", 0.0),
            shortfall=self.shortfall,
            surplus=self.surplus,
        )

    def transition(self, dispatch, conditions, state):
        return self.describe(conditions, state).after(dispatch.p)


@pytest.mark.parametrize(("shortfall", "surplus"), [(0.0, 0.0), (20.0, 90.0)])
def test_a_users_description_serves_the_buses_and_the_central_program(shortfall, surplus):
    """At the source's node, a device's optimum is that of its own problem at the source's price."""
    network, tanks = feeder.task().network, Tanks(("tank",), np.array([0]), shortfall, surplus)
    day = sequential.day(0)
    day = day.replace(
        load_p=0.3 * day.load_p, load_q=0.3 * day.load_q, availability=np.ones((6, 1))
    )
    tariff, steps = np.asarray(day.tariff)[:, 0] / 10, np.arange(6)
    tariff[-1] = -10.0
    day = day.replace(signals={"price": tariff[:, None], "due": np.eye(6)[:, -1:]})
    decay = np.tril(0.9 ** (steps[:, None] - steps))
    idle = 0.05 * 0.9 ** (steps + 1) - 0.03 * decay.sum(1)

    def cost(p):
        over = idle[-1] - 4 * decay[-1] @ p - 0.02
        return 300 * p @ p - tariff @ p + (surplus if over > 0 else shortfall) * over**2

    best = scipy.optimize.minimize(
        cost,
        np.full(6, -0.01),
        bounds=[(-0.02, 0.0)] * 6,
        constraints=scipy.optimize.LinearConstraint(-4 * decay, -idle, 0.06 - idle),
        tol=1e-14,
    ).x
    assert -0.02 < best[0] < -1e-3
    central = HorizonSolver(network, tanks).solve(day[None], tolerance=1e-10).dispatch.p
    np.testing.assert_allclose(central[0, :, 0], best, atol=1e-6)
    own = jax.jit(dopf.ADMM(network, tanks).respond)(day, day.tariff, 0.0)
    np.testing.assert_allclose(own.p, best[:1], atol=1e-6)


def test_the_electrical_distance_takes_the_shortest_path():
    network = feeder.task().network
    lines = network.branches
    size = np.hypot(lines.r, lines.x)
    np.testing.assert_allclose(
        electrical_distance(network)[[3, 5]], [size[:3].sum(), size[[0, 3, 4]].sum()]
    )
    shortcut = lines.replace(from_node=np.array([0, 1, 2, 1, 0]), to_node=np.array([1, 2, 3, 3, 3]))
    assert electrical_distance(network.replace(branches=shortcut))[3] == pytest.approx(size[4])
    distance = electrical_distance(phases := networks.three_phase())
    assert np.isfinite(distance).all() and (distance > 0).sum() == phases.size - 3
