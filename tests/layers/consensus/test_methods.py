import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dopf.errors import InputError
from dopf.layers.consensus import AgentGraph, DualSubgradient, LinkADMM, negotiate
from dopf.opf.central import solve_central
from tests import agents, cuda

EXACT = LinkADMM(tolerance=1e-9, iterations=50_000)


@functools.cache
def graph(loss=0.0):
    return AgentGraph.alternating(agents.problem().agents, loss=loss)


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_link_admm_finds_the_central_schedule_and_its_multipliers(loss):
    problem, central = agents.problem(), agents.central()
    found = negotiate(problem, graph(loss), EXACT)
    assert found.converged and found.residual < 1e-9
    assert np.isclose(problem.coupling(central.dispatch), problem.rows.lower[None]).any()
    np.testing.assert_allclose(found.dispatch.stacked, central.dispatch.stacked, atol=1e-5)
    assert float(found.objective) == pytest.approx(float(central.objective), rel=1e-7)
    for estimate in found.multipliers:
        np.testing.assert_allclose(estimate, central.multipliers, rtol=1e-3, atol=1e-2)


def test_the_papers_method_approaches_the_optimum_and_always_meets_the_needs():
    problem, best, errors = agents.problem(), float(agents.central().objective), []
    for iterations in 300, 3000, 30_000:
        method = DualSubgradient(step=3e4, iterations=iterations, restart=iterations // 3)
        found = negotiate(problem, graph(), method.replace(tolerance=0.0))
        errors.append([abs(found.objective / best - 1), found.residual])
        stays = agents.stays(problem)
        drawn = agents.over_stays(stays, -found.dispatch.p.T[2:])
        np.testing.assert_allclose(drawn, stays.need, atol=1e-12)
    assert (np.diff(errors, axis=0) < 0).all() and np.less(
        errors[-1], np.divide(errors[0], 2)
    ).all()


def test_the_papers_method_follows_its_steps_with_the_restart():
    problem, links = agents.problem(), graph(0.3)
    method = DualSubgradient(step=500.0, restart=4, iterations=7)
    local = method.agents(problem, links)
    kappa, chosen = np.zeros((6, *problem.coupling.offset.shape)), []
    choose = jax.jit(local.choose)
    for k in range(7):
        mixing = np.zeros((6, 6))
        mixing[*links.ends.T] = mixing[*links.ends.T[::-1]] = links.mixing(k)
        mixed = np.tensordot(mixing + np.diag(1 - mixing.sum(1)), kappa, 1)
        x = jax.device_get(choose(mixed, None)[0])
        own = np.einsum("trkd,tkd->dtr", problem.coupling.slopes, x.dispatch.stacked)
        kappa = mixed + 500 / (k + 1) * np.concatenate([[problem.coupling.offset - x.rows], own])
        chosen.append(x.p.T)
    found = negotiate(problem, links, method)
    np.testing.assert_allclose(found.multipliers, kappa, atol=1e-9)
    average = np.average(chosen[4:], axis=0, weights=1 / np.arange(5, 8))
    np.testing.assert_allclose(found.dispatch.p, average, atol=1e-12)


def test_the_papers_stopping_rule_and_an_agents_own_restart():
    problem, method = agents.problem(), DualSubgradient(step=3e4, iterations=3000, restart=10**9)
    loose, strict = (negotiate(problem, graph(), method.replace(tolerance=t)) for t in (1e-3, 0.0))
    assert loose.converged and 2 < loose.iterations < 3000
    assert not strict.converged and strict.iterations == 3000
    assert not strict.state.memory.restarted.any()
    sooner = negotiate(problem, graph(), method.replace(settled=100.0, tolerance=0.0))
    averaged = sooner.state.memory.weight
    assert (averaged < strict.state.memory.weight).all() and len(set(averaged.tolist())) > 2


def others_changed(problem, agent):
    """The problem with other private data for every agent but one."""
    factor = np.where(np.arange(6) == agent, 1.0, 0.7)
    operator, own = factor[0], problem.dynamics
    scaled = "weight", "inflow", "energy_min", "energy_max", "limits"
    own = own.replace(
        **{name: jax.tree.map(lambda x: x * factor[1:], getattr(own, name)) for name in scaled},
        cost_p=own.cost_p.times(factor[1:]),
        cost_q=own.cost_q.times(factor[1:]),
    )
    return agents.with_limits(problem, lower=problem.rows.lower * operator).replace(
        coupling=problem.coupling.replace(offset=problem.coupling.offset * operator),
        price=problem.price * operator,
        dynamics=own,
    )


def own_part(state, agent):
    variables = state.answer.rows if agent == 0 else state.answer.dispatch.stacked[..., agent - 1]
    return np.append(state.estimates[agent], variables)


@functools.partial(jax.jit, static_argnums=4)
def advanced(method, problem, links, state, iteration):
    return method.advance(method.agents(problem, links), links, state, iteration)[0]


def test_an_agent_hears_of_the_others_only_through_its_current_neighbours_estimates():
    problem, links, method, k = agents.problem(), graph(0.3), DualSubgradient(iterations=6), 0
    while links.working(k).sum() != links.schedule[k % 2].sum() - 1:
        k += 1
    state = jax.device_get(negotiate(problem, links, method).state)
    working = links.ends[np.asarray(links.working(k))]
    usual = jax.device_get(advanced(method, problem, links, state, k))
    for agent in range(6):
        heard = np.isin(np.arange(6), [agent, *working[(working == agent).any(1)].ravel()])
        for other in np.setdiff1d(np.arange(6), agent):
            noisy = state.replace(
                estimates=state.estimates + (np.arange(6) == other)[:, None, None]
            )
            after = jax.device_get(
                advanced(method, others_changed(problem, agent), links, noisy, k)
            )
            same = np.array_equal(own_part(after, agent), own_part(usual, agent))
            assert same != heard[other]


def test_in_link_admm_an_agent_hears_only_the_estimates_on_its_working_links():
    problem, links, k = agents.problem(), graph(0.3), 4
    state = jax.device_get(negotiate(problem, links, LinkADMM(iterations=k)).state)
    method, ends = LinkADMM(iterations=k + 2), links.ends
    working = np.asarray(links.working(k) | links.working(k + 1))
    assert 0 < working.sum() < len(working)
    usual = jax.device_get(advanced(method, problem, links, state, k))
    for agent in range(6):
        mine, memory = ends == agent, state.memory
        elsewhere = ~mine.any(1)[:, None, None, None]
        noisy = state.replace(memory=memory.replace(anchors=memory.anchors + elsewhere))
        after = jax.device_get(advanced(method, others_changed(problem, agent), links, noisy, k))
        np.testing.assert_array_equal(own_part(after, agent), own_part(usual, agent))
        # What it remembers has moved by the change in the messages, and by nothing else.
        message = (after.estimates - usual.estimates)[ends[:, ::-1]] * working[:, None, None, None]
        moved = after.memory.anchors - usual.memory.anchors
        np.testing.assert_allclose(moved[mine], 1.5 * message[mine], atol=1e-8)


def test_derivatives_in_prices_and_weights_are_those_of_the_central_optimum():
    problem, rng = agents.problem(), np.random.default_rng(0)
    mix = rng.normal(size=(6, 2, 5))

    def outcome(found):
        return jnp.sum(mix * found.dispatch.stacked) + 1e-3 * found.objective

    def solved(price, weights, method=EXACT):
        return outcome(negotiate(problem.replace(price=price, weights=weights), graph(), method))

    by_price, by_weight = jax.grad(solved, (0, 1))(problem.price, problem.weights)
    push = rng.normal(size=6)
    moves = {"price": (lambda h: problem.replace(price=problem.price + h * push), by_price @ push)}
    for name in "energy", "voltage", "generation", "degradation":
        level = getattr(problem.weights, name)

        def weighted(h, name=name, level=level):
            return problem.replace(weights=problem.weights.replace(**{name: level * (1 + h)}))

        moves[name] = weighted, level * getattr(by_weight, name)
    unfinished = jax.grad(solved, (0, 1))(
        problem.price, problem.weights, EXACT.replace(iterations=20)
    )
    assert not any(map(np.any, jax.tree.leaves(unfinished)))
    for name, (moved, slope) in moves.items():
        up, down = (float(outcome(solve_central(moved(h)))) for h in (1e-3, -1e-3))
        assert float(slope) == pytest.approx((up - down) / 2e-3, rel=5e-3, abs=2e-5), name


def test_a_batch_of_prices_is_solved_in_float32_and_lowers_for_a_gpu():
    problem, best = agents.problem(), agents.central()
    prices = np.stack([problem.price, 3 * problem.price])

    def solve(price):
        found = negotiate(problem.replace(price=price), graph())
        return found.dispatch.p, found.converged

    with jax.enable_x64(False):
        cuda.assert_lowers(jax.jit(solve), problem.price)
        p, converged = jax.device_get(jax.vmap(solve)(prices))
    assert p.dtype == np.float32 and converged.all()
    np.testing.assert_allclose(p[0], best.dispatch.p, atol=2e-3)
    assert np.abs(p[1] - p[0]).max() > 0.01


def test_what_cannot_be_done_is_refused():
    problem = agents.problem()
    with pytest.raises(InputError, match="take derivatives with LinkADMM"):
        jax.eval_shape(
            jax.grad(
                lambda p: negotiate(problem.replace(price=p), graph(), DualSubgradient()).objective
            ),
            problem.price,
        )
    with pytest.raises(InputError, match="are not the problem's"):
        negotiate(problem, AgentGraph.alternating("abcdef"))
    with pytest.raises(InputError, match="`penalty` must be above 0"):
        negotiate(problem, graph(), LinkADMM(penalty=-1.0))
