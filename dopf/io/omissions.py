"""What a network reader cannot take over, and how it says so. Nothing is dropped silently."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dopf.errors import InputError, InputWarning, listing
from dopf.pytree import Index


def warn_and_note(origin: str, sentence: str, notes: list[str]) -> None:
    """Keep a sentence among the notes, and give it as a warning too."""
    notes.append(sentence)
    warnings.warn(f"{origin}: {sentence}", InputWarning, stacklevel=3)


def leave_out_unsupplied(
    origin: str,
    names: Sequence[str],
    live: Index,
    wired: Index,
    stranded: Mapping[str, int],
    notes: list[str],
) -> None:
    """Account for the nodes that are not ``live``, and for the elements ``stranded`` on them.

    A node is ``wired`` if it would be supplied with every switch closed and everything in
    service. An element that is switched off is a warning; one that nothing leads to is an error.
    """
    if lost := {name: node for name, node in stranded.items() if not wired[node]}:
        where = listing(list(dict.fromkeys(names[node] for node in lost.values())))
        raise InputError(
            f"{origin}: bus {where}: in an island without a source, with {listing(list(lost))}"
        )
    if dead := [names[i] for i in np.flatnonzero(~live).tolist()]:
        along = f", and with them {listing(list(stranded))}" if stranded else ""
        notes.append(f"No source supplies {listing(dead)}; these are left out{along}.")
    if stranded:
        warnings.warn(f"{origin}: {notes[-1]}", InputWarning, stacklevel=2)


class Refusals:
    """Collects the elements that are not modelled, so that one message names them all."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.names: dict[str, list[str]] = {}

    def add(self, what: str, names: Iterable[str]) -> None:
        for name in names:
            self.names.setdefault(what, []).append(name)

    def __contains__(self, name: str) -> bool:
        return any(name in names for names in self.names.values())

    def raise_any(self, cause: str = "") -> None:
        if self.names:
            groups = [f"{what}: {listing(names, most=50)}" for what, names in self.names.items()]
            message = f"{self.origin}: dopf does not model " + "; ".join(groups)
            raise InputError(f"{message}. {cause}" if cause else message)
