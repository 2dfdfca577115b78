"""Immutable dataclasses that are pytrees: structure is static, numbers are leaves."""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
import numpy.typing as npt

#: A NumPy or JAX array. Readers make NumPy leaves; transformations turn them into tracers.
Array: TypeAlias = Any
#: A static array of positions or flags.
Index: TypeAlias = npt.NDArray[Any]


def static(**options: Any) -> Any:
    """Mark a field as structure: JAX compiles once per distinct value."""
    return dataclasses.field(metadata={"static": True}, **options)


def aside(**options: Any) -> Any:
    """Mark a field as a remark, which is no part of a fingerprint and causes no compilation.

    Read it outside ``jit``: a compiled function keeps the value that it was first traced with.
    """
    return dataclasses.field(metadata={"static": True, "aside": True}, repr=False, **options)


@dataclasses.dataclass(frozen=True)
class _Aside:
    """Equal to every other, whatever it holds."""

    value: Any = dataclasses.field(compare=False, repr=False)


class Structure:
    """A tuple of static values that may hold NumPy arrays, hashed and compared by content."""

    __slots__ = ("_hash", "_key", "values")

    def __init__(self, *values: Any) -> None:
        self.values = values
        self._key = tuple(_hashable(value) for value in values)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._key == other._key)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Structure, self.values


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    return value


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Base class: a subclass becomes a frozen dataclass and a JAX pytree."""

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        plain = "__repr__" not in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=plain, kw_only=kw_only)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]
        remarks = {field.name for field in fields if field.metadata.get("aside")}

        def flatten(tree: Any) -> tuple[list[Any], Structure]:
            # An object that an earlier release pickled takes its newer fields from the class.
            held = vars(tree)
            if "_structure" not in held or len(held["_structure"].values) != len(fixed):
                values = {name: getattr(tree, name) for name in fixed}
                values |= {name: _Aside(values[name]) for name in remarks}
                held["_structure"] = Structure(*values.values())
            return [getattr(tree, name) for name in leaves], held["_structure"]

        def flatten_with_keys(tree: Any) -> tuple[list[Any], Structure]:
            children, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, leaves)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Structure, children: Any) -> Any:
            tree = object.__new__(cls)
            # Fresh views: JAX remembers how it converted an array, even once the precision changes.
            values = (x.view() if isinstance(x, np.ndarray) else x for x in structure.values)
            vars(tree).update(zip(fixed, values, strict=True), _structure=structure)
            vars(tree).update({name: vars(tree)[name].value for name in remarks})
            vars(tree).update(zip(leaves, children, strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def digest(tree: Any) -> str:
    """A fingerprint of the leaves. Private fields only help the solvers, and are left out."""
    content = b"".join(
        np.asarray(leaf).tobytes()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if not any(getattr(key, "name", "").startswith("_") for key in path)
    )
    return hashlib.sha256(content).hexdigest()


def traced(*arrays: Array) -> bool:
    """Whether a transformation hides the values of any of the arrays."""
    return any(isinstance(array, jax.core.Tracer) for array in arrays)
