"""How often the robust study's line is overloaded, and what a constant margin does for reliability.

python training/rivals/robust_dispatch.py

The training sets are those of `dopf run robust-dispatch`. A margin raises the predicted CVaR and
leaves the dispatch as it is, so it costs nothing.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import dopf


def main() -> None:
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    case = dopf.load_case("robust-dispatch")
    task, config = case.task, case.config
    size, alpha = config.errors.samples, config.risk.alpha
    opf = dopf.RobustOPF(
        task.network, task.devices, form="penalty", rho=config.risk.rho, one_way=config.one_way
    )
    check = dopf.RiskCheck(task, opf, case.train.mean())
    pool, unseen = dopf.forecast_errors(case.train), dopf.forecast_errors(case.test)

    def outcome(ball: dopf.WassersteinBall) -> dict[str, float]:
        plan = check.decide(ball)
        return {
            "predicted": plan.risk[plan.on_grid].max(),
            "training": check.measure(plan, pool, alpha),
            "test": check.measure(plan, unseen, alpha),
            "overloaded": np.mean(plan.excess(unseen)[:, plan.on_grid].max(axis=1) > 0),
            "cost": plan.cost(unseen).mean(),
        }

    pairs = []
    for k in range(config.experiments.sets):
        drawn = np.random.default_rng((config.seed, size, k)).choice(len(pool), size, replace=False)
        ball = dopf.WassersteinBall(pool[drawn], alpha=alpha)
        pairs.append((outcome(ball), outcome(ball.at(check.radius(ball, seed=config.seed + k)))))
    plain, robust = map(pd.DataFrame, zip(*pairs, strict=True))

    methods = {"wasserstein": robust, "sample-cvar": plain}
    # The errors' standard deviation, and the margin that suffices for 95% of the sets on all the
    # training errors.
    for margin in pool.std(), (plain.training - plain.predicted).quantile(0.95):
        methods[f"sample-cvar + {margin:.0f} MW"] = plain.assign(predicted=plain.predicted + margin)
    rows = {
        name: {
            "reliability": np.mean(sets.predicted >= sets.test),
            "predicted CVaR, MW": sets.predicted.mean(),
            "test CVaR, MW": sets.test.mean(),
            "cost per hour": sets.cost.mean(),
            "hours overloaded": sets.overloaded.mean(),
        }
        for name, sets in methods.items()
    }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.6g}".format))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
