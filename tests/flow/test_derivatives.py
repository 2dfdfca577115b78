"""Every derivative against finite differences, and the flow under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dopf import FlowModel, branch_flows, power_flow
from tests import networks

RADIAL = networks.radial(slacks=2, transformers=True)
CASES = {
    "sweep": RADIAL,
    "newton": networks.meshed(pv=2, transformers=True),
    "zbus": networks.three_phase(stiff=False),
    "lindistflow": RADIAL,
    "linear": networks.three_phase(),
    "dc": networks.meshed(pv=2, transformers=True),
}


def summary(*arrays):
    """A number that depends on every entry in its own way."""
    return sum(jnp.sum(jnp.sin(x + jnp.arange(x.size).reshape(x.shape))) for x in arrays)


def difference(function, step):
    """The derivative at zero, to fourth order."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return np.asarray((8 * near - far) / (12 * step))


@pytest.mark.parametrize("method", CASES)
def test_gradient_for_every_array_despite_a_failed_sample(method):
    def loss(given):
        flow = power_flow(*given, method=method, tolerance=1e-13, fallback=False)
        ends = branch_flows(given[0], flow) if method == "sweep" else None
        return summary(flow.vm, flow.va, flow.losses, flow.source_p, flow.source_q) + summary(
            *jax.tree.leaves(ends)
        )

    p, q = networks.injections(CASES[method])
    p[1, 5] = np.nan
    evaluate = jax.jit(jax.value_and_grad(loss))
    leaves, structure = jax.tree.flatten((CASES[method], p, q))
    gradient = evaluate(structure.unflatten(leaves))[1]
    assert not np.any(gradient[1][1]) and np.any(gradient[1][0])
    random = np.random.default_rng(0)
    for k, slope in enumerate(jax.tree.leaves(gradient)):
        known = np.isfinite(leaves[k])
        scale = abs(leaves[k][known]).max(initial=0.0) or 1.0
        direction = known * scale * random.normal(size=known.shape)

        def along(step, k=k, direction=direction):
            moved = [*leaves[:k], leaves[k] + step * direction, *leaves[k + 1 :]]
            return evaluate(structure.unflatten(moved))[0]

        expected = difference(along, 1e-6 if method in ("zbus", "linear") else 1e-5)
        assert float(np.sum(slope * direction)) == pytest.approx(expected, rel=1e-5, abs=2e-5), k


def test_forward_mode_and_second_order():
    p, q = networks.injections(RADIAL)

    def loss(x):
        lines = RADIAL.branches.replace(r=RADIAL.branches.r * x[0], x=RADIAL.branches.x * x[1])
        network = RADIAL.replace(branches=lines)
        flow = power_flow(network, p * x[2], q, tolerance=1e-13, fallback=False)
        return summary(flow.vm, flow.va)

    @jax.jit
    def everything(x):
        return jax.jvp(jax.value_and_grad(loss), (x,), (direction,))

    direction, x = np.array([0.3, -1.0, 2.0]), np.ones(3)
    _, changes = everything(x)
    for k, change in enumerate(changes):
        expected = difference(lambda step, k=k: everything(x + step * direction)[0][k], 1e-3)
        np.testing.assert_allclose(change, expected, rtol=1e-6)


def test_jacobians_by_rows_and_by_columns_agree():
    model, (p, _) = FlowModel.of(RADIAL, fallback=False), networks.injections(RADIAL, batch=())

    def vm(p):
        return model(p).vm

    forward, reverse = jax.jit(lambda p: (jax.jacfwd(vm)(p), jax.jacrev(vm)(p)))(p)
    np.testing.assert_allclose(forward, reverse, atol=1e-9)
    expected = difference(lambda step: vm(p + step * np.eye(RADIAL.size)), 1e-2)
    np.testing.assert_allclose(forward, expected.T, atol=1e-7)


def test_gradient_of_a_mapped_closed_loop():
    model, (p, q) = FlowModel.of(RADIAL, fallback=False), networks.injections(RADIAL, batch=(3, 5))

    def episode(gain, p, q):
        def step(vm, powers):
            flow = model(powers[0], powers[1] + gain * (1 - vm))
            return flow.vm, flow.losses

        return jax.lax.scan(step, jnp.ones(RADIAL.size), (p, q))[1].sum()

    evaluate = jax.jit(jax.value_and_grad(lambda g: jax.vmap(episode, (None, 0, 0))(g, p, q).sum()))
    expected = difference(lambda step: evaluate(2.0 + step)[0], 1e-2)
    assert float(evaluate(2.0)[1]) == pytest.approx(expected, rel=1e-5)


def test_mapping_over_networks():
    several = [networks.radial(seed, slacks=2, transformers=True) for seed in range(3)]
    stacked, (p, q) = jax.tree.map(lambda *x: np.stack(x), *several), networks.injections(RADIAL)
    mapped = jax.vmap(lambda network: power_flow(network, p, q, fallback=False).vm)(stacked)
    for network, vm in zip(several, mapped, strict=True):
        np.testing.assert_allclose(vm, power_flow(network, p, q, fallback=False).vm, atol=1e-14)
