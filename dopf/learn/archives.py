"""Files that are replaced in one step, and NumPy archives of named arrays, with no pickle."""

import contextlib
import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf import parallel
from dopf.errors import FileError, InputError
from dopf.io.files import check_file

FORMAT = 1
_ABOUT = "__about__"
#: Attributes that earlier archives lack. With zeros in them, a policy acts as it did when stored.
_ADDED = {"branch_slope", "context", "priced"}
#: In the settings of a checkpoint of `train`, if its policy could have any of those attributes.
BY_SIGNALS = "by prices and episodes"


def write_atomically(path: Path, content: bytes | str | Callable[[Path], None]) -> None:
    """Replace a file in one step, so that it is never seen half written.

    ``content`` may be a function that writes to the path it is given. Of several processes,
    only the first writes.
    """
    if not parallel.writes():
        return
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if callable(content):
            content(partial)
        else:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def save_tree(path: Path, tree: Any, about: dict[str, Any], compress: bool = False) -> None:
    """Store the leaves of a pytree by their names, with a description."""
    arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
    arrays[_ABOUT] = np.array(json.dumps({"format": FORMAT, **about}))
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the description that `save_tree` stored."""
    check_file(path)
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays.pop(_ABOUT)))
        version = int(about["format"])
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise FileError(f"{path}: the file is damaged, or not from dopf ({error})") from None
    if version > FORMAT:
        raise InputError(f"{path}: has format {version}, which needs a newer dopf")
    return arrays, about


def fill(like: Any, arrays: dict[str, Any], path: Path) -> Any:
    """A pytree like ``like``, with the stored leaves."""
    named = named_leaves(like)
    arrays = _unset(named) | arrays
    if odd := sorted(named.keys() ^ arrays.keys()):
        raise InputError(
            f"{path}: was stored from another kind of policy; they differ in '{odd[0]}'"
        )
    leaves = []
    for name, leaf in named.items():
        if arrays[name].shape != np.shape(leaf):
            shapes = f"{arrays[name].shape} there and {np.shape(leaf)} here"
            raise InputError(f"{path}: was stored with other settings; '{name}' is {shapes}")
        stored = arrays[name].astype(np.asarray(leaf).dtype)
        leaves.append(jax.numpy.asarray(stored) if isinstance(leaf, jax.Array) else stored)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _unset(named: dict[str, Any]) -> dict[str, Any]:
    return {name: np.zeros_like(x) for name, x in named.items() if _ADDED & {*name.split("/")}}


def as_first_built(policy: Any) -> Any:
    """A copy of a policy that acts, and learns, as it did before it had the added attributes."""
    graph, state = nnx.split(policy)
    named = named_leaves(state)
    leaves = [*(named | _unset(named)).values()]
    return nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(state), leaves), copy=True)


def with_policy_named(arrays: dict[str, Any], like: Any) -> dict[str, Any]:
    """A checkpoint's arrays. Earlier ones of `fine_tune` and `train_management` hold the policy's
    parameters directly, where they are now under ``policy``.
    """
    parameters = re.compile(r"^(variables|best|moments/[mn]u)/1/")
    renamed = {parameters.sub(r"\g<0>policy/", name): x for name, x in arrays.items()}
    return renamed if renamed.keys() <= named_leaves(like).keys() else arrays


def named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(at, simple=True, separator="/"): leaf for at, leaf in leaves}
