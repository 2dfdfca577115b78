"""Projections on case33bw. One compiled function, with every gradient, serves all the tests."""

import functools

import jax
import numpy as np
import pytest

import dopf
from dopf.devices import Dispatch
from dopf.layers.native import ACLayer
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status
from tests.layers.native import cases

COUNT = 40
NETWORK = cases.banded(dopf.read_network("case33bw"))
DEVICES = cases.inverters([5, 13, 17, 17, 24, 29, 32], 1.2, circle=True, cuts=True)
TARGET, CONDITIONS = cases.Case(NETWORK, DEVICES, (0.1, 1.3)).draw(COUNT)
GIVEN = {"network": NETWORK, "devices": DEVICES, "target": TARGET, "conditions": CONDITIONS}
WEIGHTS = np.random.default_rng(0).normal(size=(2, COUNT, DEVICES.size))


@jax.jit
def compiled(given, smoothing, start, counted):
    def loss(given):
        network = given["network"]
        network = network.replace(branches=network.branches.replace(rating=NETWORK.branches.rating))
        layer = ACLayer.of(network, given["devices"], smoothing=smoothing)
        solution = layer.project(given["target"], given["conditions"], start=start)
        return (score(solution) * counted).sum(), solution

    return jax.grad(loss, has_aux=True)(given)[::-1]


def score(solution):
    return (WEIGHTS[0] * solution.dispatch.p + WEIGHTS[1] * solution.dispatch.q).sum(-1)


@functools.cache
def blank():
    """A start that holds no numbers, which is ignored."""
    return jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype == float else 0, leaf.dtype),
        jax.eval_shape(lambda: ACLayer.of(NETWORK, DEVICES).project(TARGET, CONDITIONS)),
    )


def run(smoothing=0.0, start=None, counted=True, **changes):
    counted, start = np.broadcast_to(counted, COUNT), start or blank()
    return jax.device_get(compiled(GIVEN | changes, smoothing, start, counted))


def excess(solution, network=NETWORK, devices=DEVICES, conditions=CONDITIONS):
    return cases.excess(network, devices, solution.dispatch, conditions)


def powers(dispatch):
    return np.stack([dispatch.p, dispatch.q], axis=1)


def overloaded(factor):
    """With the first sample's load multiplied."""
    level = np.where(np.arange(COUNT) == 0, factor, 1.0)[:, None]
    load_p = np.where(level == 1, CONDITIONS.load_p, level * NETWORK.load_p)
    load_q = np.where(level == 1, CONDITIONS.load_q, level * NETWORK.load_q)
    return CONDITIONS.replace(load_p=load_p, load_q=load_q)


def test_agrees_with_ipopt_from_under_voltage_to_reverse_flow_to_infeasible():
    conditions = overloaded(3.0)
    found, _ = run(conditions=conditions)
    peer = IpoptSolver(NETWORK, DEVICES).project(TARGET, conditions)
    np.testing.assert_array_equal(found.status, peer.status)
    assert found.status[0] == Status.INFEASIBLE and (found.feasible & (found.steps > 0)).sum() > 20
    np.testing.assert_allclose(found.violation, peer.violation, atol=2e-6)
    np.testing.assert_allclose(found.violation, excess(found, conditions=conditions), atol=1e-7)
    good = found.feasible
    np.testing.assert_allclose(found.objective[good], peer.objective[good], rtol=1e-5)
    scale = 1 + np.abs(peer.price_p).max(1, keepdims=True)
    np.testing.assert_allclose(found.price_p / scale, peer.price_p / scale, atol=1e-3)
    np.testing.assert_allclose(found.price_q / scale, peer.price_q / scale, atol=1e-3)


def test_a_feasible_target_comes_back_unchanged():
    inside, _ = run(smoothing=1e-2)
    again, gradient = run(target=inside.dispatch)
    kept = inside.feasible & (CONDITIONS.availability > 0).all(1)
    assert kept.sum() > 10 and not again.steps[kept].any()
    np.testing.assert_array_equal(powers(again.dispatch)[kept], powers(inside.dispatch)[kept])
    np.testing.assert_allclose(gradient["target"].p[kept], WEIGHTS[0, kept])


def test_a_target_whose_flow_collapses_is_projected():
    """With no device limits the nearest point may be at the nose, so optimality is not asked."""
    free = np.full(DEVICES.size, np.inf)
    cuts = DEVICES.rating.cuts + np.array([0, 0, np.inf])
    devices = DEVICES.replace(rating=dopf.Limits(-free, free, -free, free, free, cuts))
    target = Dispatch(30 * np.sign(TARGET.p), 30 * np.sign(TARGET.q))
    assert np.isinf(cases.excess(NETWORK, devices, target, CONDITIONS)).sum() > COUNT / 2
    found, gradient = run(devices=devices, target=target)
    assert found.feasible.all()
    assert excess(found, devices=devices).max() <= 1e-6
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_sets_with_no_interior():
    """Fixed powers, a circle of no radius, and a constant power factor given as two cuts."""
    rating = jax.tree.map(np.array, DEVICES.rating)
    rating.q_min[0] = rating.q_max[0] = 0.1
    rating.p_min[0] = rating.p_max[0] = rating.s_max[4] = 0.0
    rating.cuts[1] = [[0.3, -1, 0], [-0.3, 1, 0]]
    devices = DEVICES.replace(rating=rating)
    for smoothing in (0.0, 1e-3):
        found, _ = run(smoothing, devices=devices)
        good, (p, q) = found.feasible, powers(found.dispatch).transpose(1, 2, 0)
        assert good.sum() > 30 and (found.status[good] == Status.OPTIMAL).all()
        assert excess(found, devices=devices)[good].max() <= 1e-6
        np.testing.assert_allclose([p[0], q[0] - 0.1, p[4], q[4], q[1] - 0.3 * p[1]], 0, atol=1e-12)


def test_an_empty_set_is_never_feasible():
    rating = jax.tree.map(np.array, DEVICES.rating)
    rating.cuts[1, 0] = [1, 0, -1]
    assert (run(devices=DEVICES.replace(rating=rating))[0].status == Status.FAILED).all()


def nudged(name, field, step):
    """``GIVEN[name]`` with one array moved by ``step`` times a random direction; the direction."""
    leaves, structure = jax.tree.flatten(GIVEN[name])
    random, chosen = np.random.default_rng(1), field(GIVEN[name])
    direction = [
        x * random.normal(size=x.shape) if x is chosen else np.zeros_like(x) for x in leaves
    ]
    moved = [x + step * d for x, d in zip(leaves, direction, strict=True)]
    return {name: structure.unflatten(moved)}, direction


@functools.cache
def where_feasible(smoothing):
    found, _ = run(smoothing)
    return found, run(smoothing, counted=found.feasible)[1]


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("target", lambda x: x.p),
        ("target", lambda x: x.q),
        ("conditions", lambda x: x.load_p),
        ("conditions", lambda x: x.availability),
        ("devices", lambda x: x.rating.s_max),
        ("devices", lambda x: x.rating.cuts),
        ("devices", lambda x: x.rating.q_min),
        ("network", lambda x: x.branches.r),
        ("network", lambda x: x.v_min),
        ("network", lambda x: x.source.vm),
    ],
)
def test_gradients_match_finite_differences(name, field, smoothing):
    found, gradient = where_feasible(smoothing)
    (up, direction), (down, _) = nudged(name, field, 1e-6), nudged(name, field, -1e-6)
    difference = (score(run(smoothing, **up)[0]) - score(run(smoothing, **down)[0])) / 2e-6
    slope = sum(map(np.vdot, jax.tree.leaves(gradient[name]), direction))
    assert abs(slope) > 1e-3
    assert slope == pytest.approx(difference[found.feasible].sum(), rel=1e-4, abs=1e-4)


def scaled(level):
    """With each sample's load multiplied."""
    level = np.reshape(level, (-1, 1))
    return CONDITIONS.replace(load_p=level * CONDITIONS.load_p, load_q=level * CONDITIONS.load_q)


#: Too narrow for many samples, which then have a voltage beyond each end of it.
NARROW = cases.banded(NETWORK, 0.995, 1.001)


def test_gradients_of_infeasible_samples_match_finite_differences():
    found, gradient = run(network=NARROW)
    bad = found.status == Status.INFEASIBLE
    assert bad.sum() > 10
    for name, field in (("conditions", lambda x: x.load_p), ("target", lambda x: x.p)):
        (up, direction), (down, _) = nudged(name, field, 1e-6), nudged(name, field, -1e-6)
        ahead, behind = (score(run(network=NARROW, **moved)[0]) for moved in (up, down))
        pairs = zip(jax.tree.leaves(gradient[name]), direction, strict=True)
        slope = sum((leaf * change).sum(-1) for leaf, change in pairs)
        np.testing.assert_allclose(slope[bad], (ahead - behind)[bad] / 2e-6, 1e-3, 1e-4)


def test_the_least_violating_point_is_ipopts_projection_on_the_widened_limits():
    found, _ = run(network=NARROW)
    asked = np.flatnonzero(found.status == Status.INFEASIBLE)[:6]
    given = jax.tree.map(lambda leaf: leaf[asked], (TARGET, CONDITIONS))
    least = IpoptSolver(NARROW, DEVICES).project(*given).violation
    np.testing.assert_allclose(found.violation[asked], least, rtol=1e-3, atol=1e-7)
    k = asked[np.argmax(found.violation[asked] - least)]
    widened = cases.banded(NETWORK, 0.995 - found.violation[k], 1.001 + found.violation[k])
    given = jax.tree.map(lambda leaf: leaf[k], (TARGET, CONDITIONS))
    peer = IpoptSolver(widened, DEVICES).project(*given)
    np.testing.assert_allclose(found.dispatch.p[k], peer.dispatch.p, atol=1e-3)
    np.testing.assert_allclose(found.dispatch.q[k], peer.dispatch.q, atol=1e-3)


def test_the_dispatch_is_continuous_across_the_border_of_feasibility():
    """From the feasible side it moves with the square root of the distance to the border."""

    def at(level):
        return run(conditions=scaled(level))[0]

    # The secant method, from the infeasible side.
    levels = [x * NETWORK.load_p.sum() / CONDITIONS.load_p.sum(1) for x in (2.6, 2.5)]
    found = [at(level) for level in levels]
    for aim in (3e-3, 1e-4, 1e-5, 2e-6, 1e-8, -1e-8):
        with np.errstate(invalid="ignore"):
            slope = (found[-1].violation - found[-2].violation) / (levels[-1] - levels[-2])
            levels.append(levels[-1] + (aim - found[-1].violation) / np.maximum(slope, 1e-3))
        found.append(at(levels[-1]))
    beyond, outside, inside = found[-3:]
    crossed = (beyond.status == Status.INFEASIBLE) & (outside.violation > 5e-9)
    crossed &= inside.violation < 1e-9
    assert crossed.sum() > 20
    gap = np.abs(powers(inside.dispatch) - powers(outside.dispatch))[crossed].max((1, 2))
    assert gap.max() < 0.01 and np.median(gap) < 1e-4


def test_smoothing_stays_feasible_and_leaves_no_gradient_flat():
    (exact, flat), (smooth, sloped) = run(), run(smoothing=1e-3)
    good = exact.feasible
    assert (smooth.status == exact.status).all() and excess(smooth)[good].max() <= 1e-9
    rise = (smooth.objective - exact.objective)[good]
    assert rise.min() > 0 and rise.max() < 30 * 1e-3
    near = good & (np.abs(TARGET.p).max(1) < 5)
    assert (np.abs(flat["target"].q[near]) < 1e-9).any()
    assert (np.abs(sloped["target"].q[near]) > 1e-9).all()


@pytest.mark.parametrize(
    ("factor", "status"),
    [(3.0, Status.INFEASIBLE), (100.0, Status.FAILED), (np.nan, Status.FAILED)],
)
def test_a_bad_sample_leaves_the_others_untouched(factor, status):
    others = np.arange(COUNT) > 0
    clean, spoilt = run(counted=others), run(counted=others, conditions=overloaded(factor))
    assert spoilt[0].status[0] == status and np.isfinite(powers(spoilt[0].dispatch)).all()
    np.testing.assert_allclose(
        powers(spoilt[0].dispatch)[1:], powers(clean[0].dispatch)[1:], atol=1e-12
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), spoilt[1], clean[1])
    _, everything = run(conditions=overloaded(factor))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(everything))


def test_a_warm_start_gives_the_same_answer_in_fewer_steps():
    earlier, _ = run()
    conditions = CONDITIONS.replace(load_p=1.01 * CONDITIONS.load_p)
    (cold, _), (warm, _) = run(conditions=conditions), run(start=earlier, conditions=conditions)
    guided, _ = run(start=earlier.replace(memory=blank().memory), conditions=conditions)
    for found in (warm, guided):
        np.testing.assert_allclose(powers(found.dispatch), powers(cold.dispatch), atol=1e-5)
    assert warm.steps[cold.feasible].sum() < 0.7 * cold.steps[cold.feasible].sum()
