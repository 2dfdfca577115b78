"""Inputs for neural networks."""

import numpy as np
from flax import nnx

from dopf.pytree import Array


class Standardise(nnx.Module):
    """Zero mean and unit spread over ``samples``, per feature. A constant one becomes zero."""

    def __init__(self, samples: Array) -> None:
        samples = np.asarray(samples, float)
        self.mean, spread = samples.mean(axis=0), samples.std(axis=0)
        varies = spread > 1e-6 * np.abs(self.mean) + 1e-12
        self.weight = np.divide(1, spread, out=np.zeros_like(spread), where=varies)

    def __call__(self, features: Array) -> Array:
        return (features - self.mean) * self.weight
