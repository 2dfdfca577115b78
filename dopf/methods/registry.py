"""The methods by name."""

import difflib
import re
from collections.abc import Callable
from typing import Any, TypeVar

from dopf.errors import InputError
from dopf.methods.base import Method
from dopf.methods.own import method_of
from dopf.methods.variants import VARIANTS

T = TypeVar("T")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*")
_registered: dict[str, Method] = {}


def register(name: str, **options: Any) -> Callable[[T], T]:
    """A decorator that enters a class into the registry, for `compare` and any config's `methods`.

    The class is a `Method`, or a `Policy`. A policy's constructor gets those of ``task``, ``data``
    and ``rngs`` that it names, and the ``options``; it is trained if it has parameters. To register
    a name again replaces its method, unless that is built in.
    """
    check_name(name)

    def enter(kind: T) -> T:
        if name in _registered and _is_builtin(_registered[name]):
            raise InputError(f"'{name}' is a built-in method; give yours another name")
        _registered[name] = method_of(name, kind, options)
        return kind

    return enter


def check_name(name: Any) -> None:
    """A method's name is also that of its files."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(f"a method's name has letters, digits, - and _ alone, unlike {name!r}")


def _is_builtin(method: Method) -> bool:
    return getattr(method, "kind", type(method)).__module__.startswith("dopf.methods.")


def list_methods() -> dict[str, Method]:
    """Every registered method, by its name."""
    return dict(_registered)


def find(name: str, own: dict[str, Method]) -> Method | None:
    """Among a run's ``own`` methods and the registered ones, or as a variant of one of them."""
    known = _registered | own
    if name in known and not name.endswith("-N"):
        return known[name]
    stem, _, suffix = name.rpartition("-")
    if suffix.isdecimal() and int(suffix) and f"{stem}-N" in known:
        return type(known[f"{stem}-N"])(name)
    if suffix in VARIANTS and (inner := find(stem, own)) is not None:
        return VARIANTS[suffix](name, inner)
    return None


def unknown(name: str, own: dict[str, Method]) -> str:
    if name.endswith("-N") and name in _registered:
        return f"in '{name}', put a number in place of N, as in '{name[:-1]}3'"
    close = difflib.get_close_matches(name, [*_registered, *own], 1)
    hint = f"did you mean '{close[0]}'? " if close else ""
    return f"no method '{name}' is registered; {hint}`dopf list` shows those that are built in"
