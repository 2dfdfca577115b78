"""Methods that plan the day at nodal prices, and the direct network that they are compared with."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import nnx

from dopf.cases.case import Case
from dopf.layers.admm import ADMM
from dopf.learn.hindsight import HindsightLabels, fit_duals, imitate
from dopf.learn.trainer import fine_tune
from dopf.methods.base import Findings, Job, Method, needs_days, needs_the_present
from dopf.methods.registry import register
from dopf.policies.direct import Direct
from dopf.policies.dual_gnn import DualGNN
from dopf.policies.myopic import Myopic
from dopf.policies.network_blind import NetworkBlind
from dopf.report.statistics import standard_error
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison


def admm_of(case: Case, **changes: float) -> ADMM:
    """One for all the methods with the same settings, so that they share its compilations."""
    task, options = case.task, case.config.admm.model_dump() | changes
    return case.shared(tuple(options.items()), lambda: ADMM(task.network, task.devices, **options))


def _supervised(case: Case, trainer: Any, settings: Any, policy: Policy, job: Job) -> Policy:
    periods, cache = (case.train, case.validation), job.checkpoint.parent
    labels = case.shared(
        "labels", lambda: [HindsightLabels.of(case.task, days, cache=cache) for days in periods]
    )
    options = settings.model_dump(exclude={"width", "tuning_steps"}) | job.options
    return trainer(policy, *labels, **options).policy


class _OverTheDay(Method):
    needs, alone, cost_only = "whole days", False, True
    keys: tuple[str, ...] = ("admm",)

    def supports(self, case: Case) -> str | None:
        return needs_the_present(case) or needs_days(case)


@register("network-blind")
class PriceFollowing(_OverTheDay):
    """Each device plans for the forecast of the price, and nobody minds the network."""

    def build(self, case: Case, seed: int) -> Policy:
        return NetworkBlind(admm_of(case), case.train)


class _Cleared(_OverTheDay):
    """ADMM clears each step."""

    def runs_alone(self, case: Case) -> bool:
        return case.config.admm.subproblems == "layers"

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """``device_violation`` is the most by which the devices cut what ADMM asked of them."""
        report = own.records
        cut = np.hypot(report.dispatch.p - own.dispatch.p, report.dispatch.q - own.dispatch.q)
        return {
            "iterations": float(report.iterations.mean()),
            "repaired": int(report.repaired.sum()),
            "unsolved": int((~report.converged).sum()),
            "device_violation": float(cut.max()),
        }


@register("myopic")
class PresentPrices(_Cleared):
    """ADMM clears each step as if the present price would last."""

    keys, stored = ("admm", "baselines.persistence"), False

    def build(self, case: Case, seed: int) -> Policy:
        steps, persistence = case.test.episodes.shape[1], case.config.baselines.persistence
        return Myopic(admm_of(case), steps, persistence=persistence)


@register("direct")
class Imitation(_OverTheDay):
    """A neural network that imitates hindsight's set-points, and is then tuned on the cost."""

    keys, fitting_keys, learned = ("admm", "direct"), ("direct",), True

    def build(self, case: Case, seed: int) -> Policy:
        width = case.config.direct.width
        return Direct(admm_of(case), case.train, rngs=nnx.Rngs(seed), width=width)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        """Imitation's errors pile up over a day, so it is given the GNN's fine-tuning too."""
        settings = case.config.direct
        if not (steps := settings.tuning_steps):
            return _supervised(case, imitate, settings, policy, job)
        first = dataclasses.replace(job, checkpoint=job.checkpoint.with_suffix(".imitation.npz"))
        start = _supervised(case, imitate, settings, policy, first)
        options: dict[str, Any] = {"steps": steps, "batch": 8, "learning_rate": 2e-3} | job.options
        return fine_tune(case.task, start, case.train, case.validation, **options).policy


@register("dual-gnn")
class PredictedPrices(_Cleared):
    """A GNN, fitted to hindsight's LMPs, predicts the day's prices, and ADMM clears each step."""

    keys: tuple[str, ...] = ("admm", "gnn")
    fitting_keys: tuple[str, ...] = ("gnn",)
    learned = True

    def build(self, case: Case, seed: int, **changes: float) -> Policy:
        admm, width = admm_of(case, **changes), case.config.gnn.width
        return DualGNN(admm, case.train, rngs=nnx.Rngs(seed), width=width)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        return _supervised(case, fit_duals, case.config.gnn, policy, job)

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        from dopf.report.prices import sections

        evaluations, notes = comparison.evaluations, []
        for other in "dual-gnn", "stochastic-program":
            if not {"dual-gnn-tuned", other} <= evaluations.keys():
                continue
            more = evaluations["dual-gnn-tuned"].totals - evaluations[other].totals
            if (error := standard_error(more := more[np.isfinite(more)])) is not None:
                seed = " of the first seed" if case.config.seeds > 1 else ""
                notes.append(
                    f"dual-gnn-tuned{seed} costs {abs(more.mean()):.3g} a day "
                    f"{'more' if more.mean() > 0 else 'less'} than {other}, with a standard "
                    f"error of {error:.2g} over the days."
                )
        return Findings(notes=tuple(notes), sections=sections(comparison))


@register("dual-gnn-tuned")
class TunedPrices(PredictedPrices):
    """That GNN, tuned on the realised cost by backpropagation through ADMM."""

    keys, fitting_keys = ("admm", "gnn", "tuning"), ("gnn", "tuning")

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        settings = case.config.tuning
        rough = dict.fromkeys(("tolerance", "feasibility"), settings.tolerance)
        start = self.build(case, job.seed, **rough)
        nnx.update(start, nnx.state(job.fitted("dual-gnn"), nnx.Param))
        options = settings.model_dump(exclude={"tolerance"}) | job.options
        found = fine_tune(case.task, start, case.train, case.validation, **options).policy
        nnx.update(policy, nnx.state(found, nnx.Param))
        return policy
