"""Training sets of forecast errors, and what each method takes them to say."""

import functools

import numpy as np

from dopf.errors import InputError
from dopf.methods.settings import Config
from dopf.opf.robust import RobustOPF
from dopf.policies.risk import RiskCheck
from dopf.pytree import Array
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task
from dopf.uncertainty.ambiguity import Ambiguity, GaussianErrors, WassersteinBall, check_count
from dopf.uncertainty.radius import along_each_error, choose_radius

METHODS = ("gaussian", "sample-cvar", "wasserstein")


def hours(data: Dataset) -> float:
    return (data.step or 3600) / 3600


class TrainingSets:
    """Draws training sets from the training errors, and makes each method's view of them."""

    def __init__(self, config: Config, task: Task, train: Dataset, opf: RobustOPF) -> None:
        self.config, self.opf, self.support = config, opf, None
        self._task, self._train = task, train
        if not len(opf.grid.lower):
            what = "rated line" if opf.model == "dc" else "voltage limit and no rated line"
            raise InputError(f"{task.network.name} has no {what}, so there is no risk to bound")
        self.pool, self.hours = opf.errors(train, config.horizon), hours(train)
        self.size, self.unit = config.errors.samples, "MW"
        if opf.sources is not None:
            self.size, self.unit = min(self.size, len(self.pool)), "standard deviations"
        self._by_history = functools.cache(lambda n: self._validated(self.pool, n, config.seed))
        sizes = {"errors.samples": self.size}
        sizes |= {f"experiments.sizes.{k}": n for k, n in enumerate(config.experiments.sizes)}
        for key, size in sizes.items():
            try:
                check_count(size, config.risk.alpha)
            except InputError as error:
                raise InputError(f"the config's {key}: {error}") from None
            if size > len(self.pool):
                raise InputError(
                    f"{train.origin}: too few samples: the training data has {len(self.pool):,} "
                    f"forecast errors, and {key} asks for {size:,}"
                )
        if config.errors.support is not None:
            try:
                self.support = config.errors.support.of(self.pool.shape[-1])
                if opf.sources is None:
                    self.support.check(opf.errors(train), lambda k: f"at {train.place(k)}")
                self.support.check(self.pool)
            except InputError as error:
                raise InputError(f"the config's errors.support, {train.origin}: {error}") from None

    @functools.cached_property
    def check(self) -> RiskCheck:
        return RiskCheck(self._task, self.opf, self._train.mean())

    def draw(self, size: int, *seed: int) -> Array:
        return self.pool[np.random.default_rng(seed).choice(len(self.pool), size, replace=False)]

    def view(self, method: str, samples: Array, radius: float = 0.0) -> Ambiguity:
        alpha = self.config.risk.alpha
        if method == "gaussian":
            return GaussianErrors(samples, alpha=alpha)
        return WassersteinBall(
            samples, radius * (method != "sample-cvar"), self.support, alpha=alpha
        )

    def radius(self, samples: Array, seed: int) -> float:
        """The config's; or that which these samples alone choose, or all the training errors."""
        radius = self.config.errors.radius
        if radius == "history":
            return self._by_history(len(samples))
        return self._validated(samples, None, seed) if radius == "auto" else radius

    def _validated(self, samples: Array, size: int | None, seed: int) -> float:
        options = self.config.errors.model_dump(include={"splits", "confidence"})
        ball = WassersteinBall(samples, 0.0, self.support, alpha=self.config.risk.alpha)
        if self.opf.sources is not None:  # at the mean conditions no limit need bind
            return choose_radius(ball, along_each_error, size=size, seed=seed, **options)
        return self.check.radius(ball, size=size, seed=seed, **options)
