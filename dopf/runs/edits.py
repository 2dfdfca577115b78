"""Noticing that the user's code which a config names was edited after a run used it."""

import contextlib
import warnings

from dopf.errors import InputError, InputWarning, listing
from dopf.learn.fingerprint import fingerprint, running
from dopf.methods.imports import module_named
from dopf.methods.settings import Config

#: What follows from an edit of the user's code, for each use of a stored run.
OLD_RESULTS = "these are the results of the earlier code; choose another --out to run it anew"
OLD_WEIGHTS = "the weights that it stored were fitted with the earlier code"


def code_of(config: Config) -> dict[str, str]:
    """The fingerprints of the code that this process runs, by the config key that names it."""
    named = {f"policies.{name}.class": own.class_ for name, own in config.policies.items()}
    if (simulator := config.training.simulator) not in (None, "opendss"):
        named["training.simulator"] = str(simulator)
    found = {}
    for key, reference in named.items():
        # What cannot be imported is refused by the method that uses it.
        with contextlib.suppress(InputError):
            module, name = module_named(reference, key)
            if (digest := running(module.__name__, name, getattr(module, name))) is None:
                continue
            found[key] = digest
            if digest != fingerprint(module.__name__, name):
                message = (
                    f"{key}: the code of {reference} was edited after Python imported it, so the "
                    "earlier version is still in use. Restart Python to use the edited one."
                )
                warnings.warn(message, InputWarning, stacklevel=3)
    return found


def edit_notes(then: dict[str, str], now: dict[str, str], place: object, effect: str) -> list[str]:
    """Warn of the code that differs between two results of `code_of`, and return that as a note."""
    if not (keys := [key for key, digest in now.items() if then.get(key, digest) != digest]):
        return []
    note = f"{place}: the code of {listing(keys)} has changed since this run used it, so {effect}."
    warnings.warn(note, InputWarning, stacklevel=3)
    return [note]
