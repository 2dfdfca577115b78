"""Going on with a run that was interrupted, or adding methods to one that is finished."""

from collections.abc import Iterable

from dopf.errors import InputError, listing
from dopf.methods.registry import find
from dopf.methods.settings import TABLES, Config
from dopf.runs.config import flat
from dopf.runs.folder import RunFolder
from dopf.runs.selection import Selection, names_of, sources_of, stored_form, within


def take_up(folder: RunFolder, chosen: Selection) -> None:
    """Make sure that the run was begun with this config and these files.

    It may gain methods, and keys may change that none of its earlier methods reads.
    """
    before = folder.read_config()
    skipped = folder.read_results().get("skipped", {}) if folder.finished else {}
    if changes := _changed_keys(before, chosen, skipped):
        raise InputError(
            f"{folder.config}: cannot resume with a changed config: {listing(changes, 4)}"
        )
    folder.check_inputs(chosen.case, unfinished := lacks_results(folder, chosen))
    if unfinished and before.plain() != chosen.case.config.plain():
        folder.write_config(stored_form(chosen))


def lacks_results(folder: RunFolder, chosen: Selection) -> bool:
    """Whether any of the methods is still to be run, or to be listed as skipped."""
    if not folder.finished:
        return True
    results = folder.read_results()
    done, listed = results["policies"].keys(), results.get("skipped", {}).keys()
    return bool(chosen.methods.keys() - done or chosen.skipped.keys() - done - listed)


def _changed_keys(before: Config, chosen: Selection, skipped: Iterable[str]) -> list[str]:
    """A sentence on each key that differs from a stored config's, and that its results rest on."""
    now, earlier = chosen.case.config, [*names_of(before, before.methods or ()), *before.policies]
    earlier = [name for name in earlier if name not in skipped]
    earlier += [source for name in earlier for source in sources_of(find(name, chosen.own))]
    fixed = [
        key
        for key in Config.model_fields
        if key not in (*TABLES, "methods", "policies", "settings", "hosting")
    ]
    fixed += ["hosting.curtailed", "hosting.precision"]
    fixed += [f"{table}.{name}" for table in ("policies", "settings") for name in earlier]
    fixed += chosen.read_by(earlier)
    old, new = (dict(flat(config.plain())) for config in (before, now))
    return [
        f"{key} was {old.get(key)!r} and is {new.get(key)!r}"
        for key in sorted(old | new)
        if old.get(key) != new.get(key) and within(key, fixed)
    ]
