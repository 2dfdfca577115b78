"""From a name or a TOML file, and some overrides, to a checked config."""

import copy
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pydantic

from dopf import resources
from dopf.cases.case import Case
from dopf.cases.reader import read_case
from dopf.errors import InputError, listing
from dopf.io.files import read_text
from dopf.methods.settings import TABLES, Config, Descent
from dopf.runs.mistakes import explain
from dopf.runs.upgrade import IMPLIED, stops_at_failure

#: The presets that a config can start from, by its key `study`.
STUDIES = (*IMPLIED, "compare")
_PERIODS = ("train", "validation", "test")


def builtin_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(resources.folder("configs").glob("*.toml"))}


def parse_setting(text: str) -> tuple[str, Any]:
    """``KEY=VALUE`` from the command line. The value is TOML if it parses as that, else text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write it as KEY=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def load_config(
    source: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    whole: bool = False,
) -> Config:
    """Read a config, apply ``settings`` by their dotted keys, and check it.

    A file takes whatever it leaves out from the preset that its ``study`` names, by default
    ``compare``, unless it is ``whole``, as a run's own is. Its paths are relative to itself, and
    those in ``settings`` to the working directory. All become absolute.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"config must be a built-in name or a path, not {type(source).__name__}")
    if settings and not isinstance(settings, Mapping):
        raise InputError(f"settings must be a dictionary such as {{'seed': 1}}, not {settings!r}")
    builtin = builtin_configs()
    path = builtin.get(source) if isinstance(source, str) else None
    if path is None and not Path(source).suffix and not Path(source).exists():
        raise InputError(
            f"{source}: no such file or built-in config; there are {listing(list(builtin))}"
        )
    path = path or Path(source)
    own, settings = _read(path), settings or {}
    study = settings.get("study", own.get("study", "compare"))
    if not isinstance(study, str) or study not in STUDIES:
        known = listing(list(STUDIES))
        raise InputError(f"{source}: the key 'study' is {study!r}; use one of {known}")
    if path in builtin.values() and study != own["study"]:
        own = {key: value for key, value in own.items() if key not in ("methods", "placement")}
    tree = own if whole else _merged(_read(builtin[study]), own)
    _anchor(tree, path.parent)
    given = {} if whole or path in builtin.values() else dict(flat(own))
    return _overridden(tree, settings, str(source), given, whole)


def load_case(config: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Case:
    """The task and the data of a built-in config or a TOML file, with overrides by dotted key.

    A network's name or file gives the case of ``dopf compare``, with its equipment and profiles.
    """
    return read_case(
        config_of(config, settings) if _is_network(config) else load_config(config, settings)
    )


def config_of(source: str | os.PathLike[str], settings: Mapping[str, Any] | None) -> Config:
    """A config, or the preset ``compare`` on a network."""
    if Path(source).suffix.lower() == ".toml" or source in builtin_configs():
        return load_config(source, settings)
    return load_config("compare", {"network": source, **(settings or {})})


def _is_network(source: Any) -> bool:
    from dopf.io.networks import names_network

    return isinstance(source, str | os.PathLike) and names_network(source)


def overridden(config: Config, settings: Mapping[str, Any], source: str) -> Config:
    """A checked config with more ``settings``."""
    tree = config.plain() | {"parallel": config.parallel.model_dump()}
    return _overridden(tree, settings, source, {}, False)


def config_for(config: Config, method: str) -> Config:
    """The config as one method sees it, with its own `settings` applied."""
    if not (own := dict(flat(config.settings.get(method, {})))):
        return config
    if wrong := [key for key in own if key.partition(".")[0] not in TABLES]:
        raise InputError(
            f"settings.{method}.{wrong[0]}: only the methods' tables can differ between them, "
            f"which are {', '.join(TABLES)}"
        )
    return _with_training(overridden(config, own, f"settings.{method}"), set(own))


def flat(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value of nested tables, with its dotted key."""
    if not isinstance(tree, dict):
        yield prefix[:-1], tree
        return
    for key, value in tree.items():
        yield from flat(value, f"{prefix}{key}.")


def _overridden(
    tree: dict[str, Any],
    settings: Mapping[str, Any],
    source: str,
    given: dict[str, Any],
    whole: bool,
) -> Config:
    """``given`` are the keys that the user's file has set."""
    for key, value in settings.items():
        _set(
            tree, key, os.fspath(value) if isinstance(value, os.PathLike) else copy.deepcopy(value)
        )
    _anchor(tree, Path.cwd())
    tree = _merged(copy.deepcopy(IMPLIED.get(tree.get("study", ""), {})), tree)
    try:
        config = Config.model_validate(tree)
    except pydantic.ValidationError as error:
        raise InputError(explain(error, Config, source, settings)) from None
    # In a released study's own list of methods, `training` is for the user's policies alone.
    if whole or (config.policies and stops_at_failure(config)):
        return config
    return _with_training(config, given.keys() | dict(flat(dict(settings))).keys())


def _with_training(config: Config, given: set[str]) -> Config:
    """What the user sets in `training` holds for every trained method whose own key is not set."""
    shared = {
        k: getattr(config.training, k) for k in Descent.model_fields if f"training.{k}" in given
    }
    changes = {}
    for name, table in config:
        new = dict(shared) if isinstance(table, Descent) else {}
        if name == "recurrent" and "training.horizon" in given:
            new["horizon"] = config.training.horizon
        # Fine-tuning takes few steps that cost much, so those are only ever lowered.
        tuning = {"tuning": "steps", "direct": "tuning_steps"}.get(name)
        if tuning and "steps" in shared:
            new[tuning] = min(getattr(table, tuning), shared["steps"])
        if new := {key: value for key, value in new.items() if f"{name}.{key}" not in given}:
            changes[name] = table.model_copy(update=new)
    return config.model_copy(update=changes)


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, but a period's data is given whole."""
    merged = base | own
    for key in base.keys() & own.keys() - set(_PERIODS):
        if isinstance(base[key], dict) and isinstance(own[key], dict):
            merged[key] = _merged(base[key], own[key])
    return merged


def _set(tree: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    here: Any = tree
    for depth, part in enumerate([*tables, last]):
        place: Any = part
        if isinstance(here, list) and part.isdecimal() and int(part) < len(here):
            place = int(part)
        elif not isinstance(here, dict):
            raise InputError(f"--set {key}: '{'.'.join(tables[:depth])}' has no entry '{part}'")
        if depth == len(tables):
            here[place] = value
            return
        inner = here[place] if isinstance(here, list) else here.setdefault(place, {})
        if tables[: depth + 1] in (["data", period] for period in _PERIODS) and not isinstance(
            inner, dict
        ):
            inner = here[place] = {"series": inner}
        here = inner


def _anchor(tree: dict[str, Any], folder: Path) -> None:
    """Make the paths absolute. Anything malformed is left for the schema to report."""
    from dopf.io.networks import PACKAGES, builtin_networks
    from dopf.io.series import builtin_series
    from dopf.io.sessions import builtin_sessions
    from dopf.io.testbed import builtin_testbeds

    def absolute(name: Any, known: list[str], exists: Any = Path.is_file) -> Any:
        if isinstance(name, list):
            return [absolute(each, known, exists) for each in name]
        if not isinstance(name, str) or name in known or name.startswith(PACKAGES):
            return name
        path = os.path.abspath(folder / os.path.expanduser(name))  # noqa: PTH100, PTH111
        # A bare word that is no file is a misspelt built-in name, which its reader will say.
        return name if name.replace("-", "").isidentifier() and not exists(Path(path)) else path

    def table(parent: Any, key: str) -> dict[str, Any]:
        return parent[key] if isinstance(parent.get(key), dict) else {}

    if "network" in tree:
        tree["network"] = absolute(
            tree["network"], [*builtin_networks(), *builtin_testbeds()], Path.exists
        )
    if "file" in (sessions := table(tree, "sessions")):
        sessions["file"] = absolute(sessions["file"], builtin_sessions() + builtin_series())
    data = table(tree, "data")
    for period in data.keys() & set(_PERIODS):
        holder, key = (data[period], "series") if isinstance(data[period], dict) else (data, period)
        if key in holder:
            holder[key] = absolute(holder[key], builtin_series())
    named = [(table(table(tree, "policies"), name), "class") for name in table(tree, "policies")]
    for holder, key in [*named, (table(tree, "training"), "simulator")]:
        module, colon, name = str(holder.get(key, "")).rpartition(":")
        beside = module if module.endswith(".py") else module.replace(".", "/") + ".py"
        if colon and (module.endswith(".py") or (folder / beside).is_file()):
            holder[key] = f"{absolute(beside, [])}:{name}"
