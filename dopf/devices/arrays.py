"""Arrays that a user gives by hand: lists made into arrays, and shares held to their range."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError, InputWarning
from dopf.pytree import traced

#: A measured share may lie this far outside 0 to 1.
LEAST_SHARE, MOST_SHARE = -0.01, 1.1
#: Up to this, a share may stand for a unit that is run above its rating.
OVERRATED = 2.0


def as_array(name: str, value: Any) -> Any:
    """A list of numbers or a pandas object as an array of floats, and anything else as it is.

    JAX also puts axes, shardings and None in a pytree's fields, so those must pass.
    """
    if type(value) not in (list, tuple) and not hasattr(value, "to_numpy"):
        return value
    space: Any = jnp if traced(*jax.tree.leaves(value)) else np
    try:
        return space.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None


def common_axes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The leading axes that arrays (..., width) broadcast to, given their shapes by name."""
    try:
        return np.broadcast_shapes(*(shape[:-1] for shape in shapes.values()))
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"the leading axes do not agree: {found}") from None


def check_share(name: str, value: Any, of: str, signed: bool = False) -> None:
    """Refuse a share in percent or below zero. Values that are being traced cannot be seen.

    A ``signed`` one may be a change of a share, so down to -1 it only gets a warning.
    """
    if isinstance(value, jax.Array):
        if traced(value) or not value.is_fully_addressable:
            return
    elif not isinstance(value, np.ndarray | numbers.Real):
        return
    values = np.asarray(value)
    if values.dtype.kind not in "fiu":
        return
    if not (doubtful := (values < LEAST_SHARE) | (values > MOST_SHARE)).any():
        return
    wrong = doubtful & ((values < (-1 if signed else 0)) | (values > OVERRATED))
    at = tuple(np.argwhere(wrong if wrong.any() else doubtful)[0].tolist())
    message = f"{name}{list(at) if at else ''} is {values[at]:g}, but it is {of}, from 0 to 1"
    if wrong.any():
        raise InputError(message)
    warnings.warn(message, InputWarning, stacklevel=4)
