"""There is no GPU in the tests, so they lower for one what is run on the CPU."""

import contextlib
import functools
import re
from unittest import mock

import jax
from flax import nnx

from dopf import parallel
from dopf.learn.trainer import Lagrangian
from dopf.sim import evaluation
from dopf.sim.rollout import drive


def assert_lowers(compiled, *arguments):
    """For CUDA, and with no call back to the host or into the CPU's LAPACK."""
    text = compiled.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert not [name for name in calls if "callback" in name or "lapack" in name], calls


@contextlib.contextmanager
def lowered():
    """Checks each kind of training step, rollout and scoring inside, and yields their names."""
    seen, checked = set(), set()

    def once(name, compiled, *arguments):
        # One policy may be trained on several losses.
        if (key := (name, getattr(arguments[0], "loss", None))) not in checked:
            assert_lowers(compiled, *arguments)
            checked.add(key)
            seen.add(name)

    def watched(run, function, shared, batch):
        if hasattr(function, "graph"):
            module = nnx.merge(function.graph, *shared[0], shared[1])
            trained = module.policy if isinstance(module, Lagrangian) else module
            name = f"training {type(trained).__name__}"
        else:
            name = f"rollout {type(shared[1]).__name__}" if isinstance(shared, tuple) else "scoring"
        once(name, parallel._alone, function, shared, batch)
        return run(function, shared, batch)

    def driven(run, task, policy, *rest):
        if policy.traceable:
            once(f"rollout {type(policy).__name__}", jax.jit(drive), task, policy, *rest)
        return run(task, policy, *rest)

    with contextlib.ExitStack() as stack:
        for owner, name, wrapper in [
            (parallel, "over_batch", watched),
            (parallel, "over_rows", watched),
            (evaluation, "compiled_drive", driven),
        ]:
            patched = functools.partial(wrapper, getattr(owner, name))
            stack.enter_context(mock.patch.object(owner, name, patched))
        yield seen
