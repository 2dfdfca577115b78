"""The three methods that plan reserve policies, and how each gets its samples."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dopf.cases.case import Case
from dopf.devices.wind import wind_farms
from dopf.errors import InputError, NoSolutionError
from dopf.methods.base import Findings, Job, Method, needs_the_present
from dopf.methods.registry import register
from dopf.methods.robust.findings import explore
from dopf.methods.robust.sampling import TrainingSets, hours
from dopf.methods.settings import Config, Errors
from dopf.opf.robust import RobustOPF
from dopf.policies.risk import measured_risk
from dopf.policies.robust_dispatch import RobustDispatch
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy

if TYPE_CHECKING:
    from dopf.report.comparison import Comparison


class _ReservePolicies(Method):
    # They run alone, being all Python and Clarabel, which a second thread only slows.
    random, needs = True, "network limits, quadratic costs, and uncertain load, sun or wind"
    keys = ("errors", "memory", "experiments", "risk", "horizon")
    fitting_keys = (
        "horizon",
        *(f"errors.{key}" for key in ("samples", "radius", "splits", "confidence", "profiles")),
    )

    cost_only = True

    def supports(self, case: Case) -> str | None:
        if reason := needs_the_present(case):
            return reason
        _check_keys(case.config)
        try:
            _sampler(case)  # It refuses too few samples before any work.
        except InputError as error:
            if not _takes_profiles(case):
                raise
            return str(error)
        return None

    def build(self, case: Case, seed: int, radius: float = 0.0) -> RobustDispatch:
        sampler = _sampler(case)
        samples = sampler.draw(sampler.size, seed)
        return RobustDispatch(sampler.opf, sampler.view(self.name, samples, radius), case.train)

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        sampler = _sampler(case)
        try:
            if self.name == "wasserstein":
                radius = sampler.radius(policy.ambiguity.samples, job.seed)
                policy = self.build(case, job.seed, radius)
            if sampler.opf.sources is None:
                sampler.check.decide(policy.ambiguity, strict=True)
        except NoSolutionError as error:
            radius = policy.radius.get_value()
            where = f" at a radius of {radius:.3g} {sampler.unit}" * bool(radius)
            raise NoSolutionError(
                f"{job.label}, on {case.task.network.name}{where}: {error}"
            ) from None
        return policy

    def metrics(
        self, case: Case, policy: Any, own: Evaluation, reference: Evaluation | None
    ) -> dict[str, Any]:
        """Where the plan changes from step to step, the prediction is that of the riskiest step."""
        risk, solved = own.records["risk"], own.records["solved"]
        return {
            "cvar_predicted": float(np.max(risk)),
            "radius": float(policy.radius.get_value()),
        } | ({} if solved.all() else {"infeasible_steps": int(np.sum(~solved))})

    def describe(self, case: Case, policy: Any) -> str | None:
        if (sources := policy.opf.sources) is None:
            return None
        load, sun = sources.unexplained
        return (
            f"it plans before it knows the loads and availabilities. Its {len(sources.directions)} "
            f"errors leave out {load:.0%} and {sun:.0%} of the variance of their forecasts."
        )

    def measure_any(self, case: Case, evaluation: Evaluation) -> dict[str, Any]:
        opf, rows, alpha = _sampler(case).opf, case.test.__getitem__, case.config.risk.alpha
        risk = measured_risk(case.task, opf, evaluation.dispatch, rows, alpha, evaluation.devices)
        return {"cvar_test": risk}

    def explore(self, case: Case, comparison: "Comparison") -> Findings:
        from dopf.methods.robust.figures import sections

        metrics, notes, resampling = explore(_sampler(case), case.test)
        return Findings(metrics, tuple(notes), sections(comparison, _sampler(case), resampling))


@register("gaussian")
class NormalErrors(_ReservePolicies):
    """Reserve policies whose CVaR is that of a normal law, fitted to the forecast errors."""


@register("sample-cvar")
class SampleAverage(_ReservePolicies):
    """Reserve policies whose CVaR is that of the sampled errors themselves."""


@register("wasserstein")
class DistributionallyRobust(_ReservePolicies):
    """Reserve policies whose CVaR holds for every law in a Wasserstein ball around the samples."""

    def describe(self, case: Case, policy: Any) -> str:
        count, radius = len(policy.samples.get_value()), policy.radius.get_value()
        ball = f"ball has a radius of {radius:.3g} {_sampler(case).unit} around {count} samples."
        errors = super().describe(case, policy)
        return f"{errors} Its {ball}" if errors else f"its {ball}"


def _takes_profiles(case: Case) -> bool:
    """Whether the loads and the availabilities are uncertain. By default only where no wind is."""
    chosen = case.config.errors.profiles
    return wind_farms(case.task.devices) is None if chosen is None else chosen


def _sampler(case: Case) -> TrainingSets:
    config, task, train = case.config, case.task, case.train

    def make() -> TrainingSets:
        # A feeder is linearised at its mean load and wind.
        opf = RobustOPF(
            task.network,
            task.devices,
            data=train if _takes_profiles(case) else None,
            model=config.risk.model,
            form=config.risk.form,
            rho=None if config.risk.rho is None else config.risk.rho * hours(train),
            memory=config.memory,
            one_way=config.one_way,
            around=train.mean(),
        )
        return TrainingSets(config, task, train, opf)

    return case.shared(repr((config.errors, config.memory, config.experiments)), make)


def _check_keys(config: Config) -> None:
    """Refuse keys that would have no effect."""
    errors, usual = config.errors, Errors()
    unused = {
        "experiments.rhos": (
            config.experiments.rhos is not None and config.risk.form == "constraint",
            "the form 'constraint' puts no price on risk",
        ),
        "errors.splits and errors.confidence": (
            isinstance(errors.radius, float)
            and (errors.splits, errors.confidence) != (usual.splits, usual.confidence),
            "errors.radius is given",
        ),
        "memory": (config.memory is not None and config.horizon == 1, "the horizon is one period"),
    }
    for key, (given, why) in unused.items():
        if given:
            raise InputError(f"the config's {key}: would have no effect, since {why}")
