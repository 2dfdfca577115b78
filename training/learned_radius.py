"""Flax models of the radius and of the forecast, trained through the robust dispatch.

python training/learned_radius.py

The case is the paper's. A model sees the last twelve hours of forecast errors. It is trained on
what its dispatch costs, plus rho times the CVaR of the overload, at the error that then comes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx

import dopf

RHO, ALPHA, DEVIATION, HOURS = 1.0, 0.05, 300.0, 12
STEPS, BATCH = 120, 64


class Model(nnx.Module):
    """A radius and a shift of the forecast, in MW. Either can be kept from varying."""

    def __init__(self, radius: bool, forecast: bool, level: float, *, rngs: nnx.Rngs) -> None:
        self.varies = radius, forecast
        self.hidden = nnx.Linear(4, 16, rngs=rngs)
        self.output = nnx.Linear(16, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.constant = nnx.Param(jnp.zeros(()))
        self.level = nnx.Param(jnp.asarray(level / DEVIATION))  # where the CVaR's tail begins

    def __call__(self, past: jax.Array) -> tuple[jax.Array, jax.Array]:
        sizes = [jnp.abs(past[-hours:]).mean() for hours in (1, 3, HOURS)]
        features = jnp.arcsinh(2 * jnp.stack([past[-1], *sizes]) / DEVIATION)
        radius, shift = self.output(nnx.tanh(self.hidden(features))) * np.array(self.varies)
        return 10 * nnx.softplus(self.constant[...] + radius - 1), 0.1 * DEVIATION * shift


def main() -> None:
    case = dopf.load_case("robust-dispatch")
    task, conditions = case.task, case.train[0]
    train, test = (
        dopf.forecast_errors(data, HOURS + 1)[..., 0] for data in (case.train, case.test)
    )
    test = test[: len(test) // BATCH * BATCH]
    opf = dopf.RobustOPF(task.network, task.devices, form="penalty", rho=RHO, one_way=[("9", "8")])
    samples = np.random.default_rng(0).choice(train[:, -1], 100, replace=False)
    ball = dopf.WassersteinBall(samples[:, None, None], alpha=ALPHA)
    layer = dopf.RobustLayer(opf, conditions, ball)

    def outcome(model: Model, window: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cost and the overload. A failed solve costs NaN, which stops the training."""
        radius, shift = model(window[:-1])
        plan = layer(radius=radius, forecast=layer.forecast + shift)
        error = (window[-1] - shift).reshape(1, 1)
        return jnp.where(plan.solved, plan.cost(error), jnp.nan), plan.excess(error)[0]

    outcomes = jax.jit(jax.vmap(outcome, (None, 0)))

    def loss(model: Model, _: Any, windows: jax.Array, progress: Any) -> tuple[jax.Array, dict]:
        (cost, excess), level = outcomes(model, windows), DEVIATION * model.level[...]
        return jnp.mean(cost + RHO * (level + nnx.relu(excess - level) / ALPHA)), {}

    validated = dopf.RiskCheck(task, opf, conditions).radius(ball)
    results, errors = {}, test[:, -1:, None]
    for name, known in {
        "sample average": ball,
        "cross-validated radius": ball.at(validated),
        # The models learn from all the training errors, so this is their fair rival.
        "sample average of all errors": dopf.WassersteinBall(train[:, -1:, None], alpha=ALPHA),
    }.items():
        plan = opf.solve(conditions, known)
        results[name] = plan.cost(errors), plan.excess(errors)[:, 0]
    level = np.quantile(opf.solve(conditions, ball).excess(train[:, -1:, None]), 1 - ALPHA)
    for name, varies in {
        "learned constant radius": (False, False),
        "learned radius": (True, False),
        "learned radius and forecast": (True, True),
    }.items():
        start = Model(*varies, level, rngs=nnx.Rngs(0))
        options = {"steps": STEPS, "learning_rate": 0.03, "label": name}
        model = dopf.minimise(loss, start, None, lambda rng: rng.choice(train, BATCH), **options)
        parts = [outcomes(model.policy, windows) for windows in test.reshape(-1, BATCH, HOURS + 1)]
        results[name] = np.hstack(parts)
    print(table(results).to_string(float_format="{:.1f}".format))


def table(results: dict[str, Any]) -> pd.DataFrame:
    """Gains over the sample average of all errors, with a bootstrap over blocks of two days."""
    count = len(results["sample average"][0])
    starts = np.random.default_rng(0).integers(count - 48, size=(500, count // 48, 1))
    draws = (starts + np.arange(48)).reshape(500, -1)

    def objective(name: str, rows: Any) -> np.ndarray:
        cost, excess = results[name]
        return cost[rows].mean(-1) + RHO * dopf.cvar(excess[rows], ALPHA)

    rows = {}
    for name, (cost, excess) in results.items():
        gain, gains = (
            objective("sample average of all errors", x) - objective(name, x) for x in (..., draws)
        )
        rows[name] = (
            cost.mean(),
            dopf.cvar(excess, ALPHA),
            gain,
            *np.quantile(gains, [0.025, 0.975]),
        )
    return pd.DataFrame(rows, ["cost", "CVaR", "gain", "2.5%", "97.5%"]).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with dopf.show_progress():
        main()
