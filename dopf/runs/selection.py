"""Which methods a run compares, which of them apply to its case, and which keys they read."""

import dataclasses
from collections.abc import Iterable, Sequence

from dopf.cases.case import Case
from dopf.cases.equivalent import equivalent
from dopf.cases.placement import check_agents
from dopf.errors import InputError, listing, warn_of
from dopf.methods.base import Method
from dopf.methods.imports import import_named
from dopf.methods.own import method_of
from dopf.methods.references import references
from dopf.methods.registry import find, list_methods, unknown
from dopf.methods.settings import TABLES, Config, Descent
from dopf.methods.variants import Guarded
from dopf.runs.config import config_for, flat, load_config
from dopf.runs.upgrade import stops_at_failure


@dataclasses.dataclass(frozen=True)
class Selection:
    """The methods of a run. ``own`` are the user's, from its config or from Python."""

    case: Case
    own: dict[str, Method]
    methods: dict[str, Method]  #: those that apply, in the table's order
    skipped: dict[str, str]  #: the others, each with its reason

    def find(self, name: str) -> Method:
        """Also one that the table lacks, but that another starts from."""
        if (method := self.methods.get(name) or find(name, self.own)) is None:
            raise InputError(unknown(name, self.own))
        return method

    def case_for(self, name: str) -> Case:
        """The case with the method's own `settings`. A variant has those of its method.

        It is on the network's Kron reduction where the method allows that. A paper's preset keeps
        its network, and a simulator has all the nodes.
        """
        config, reducible = self.case.config, self.find(name).reducible
        while name not in config.settings and hasattr(method := self.find(name), "inner"):
            name = method.inner.name
        case = self.case.with_config(config := config_for(config, name))
        allowed = config.kron_reduction and config.study == "compare"
        return equivalent(case) if reducible and allowed and not config.training.simulator else case

    def noting(self, notes: list[str]) -> "Selection":
        return dataclasses.replace(self, case=self.case.noting(notes))

    def read_by(self, names: Iterable[str]) -> tuple[str, ...]:
        """The config's keys that some methods read."""
        found = (find(name, self.own) for name in names)
        return tuple(key for method in found if method is not None for key in method.keys)


def own_methods(config: Config) -> dict[str, Method]:
    """The config's `policies`, imported."""
    found: dict[str, Method] = {}
    for name, own in config.policies.items():
        kind = import_named(own.class_, f"policies.{name}.class")
        try:
            found[name] = method_of(name, kind, own.options, own.projected)
        except InputError as error:
            raise InputError(f"policies.{name}: {error}") from None
    return found


def names_of(config: Config, given: Sequence[str]) -> list[str]:
    """Each name once, with `lookahead` as one method for each of `lookahead.scenarios`."""
    several = [f"lookahead-{count}" for count in config.lookahead.scenarios]
    return list(dict.fromkeys(x for n in given for x in (several if n == "lookahead" else [n])))


def select(
    case: Case, own: dict[str, Method], names: Sequence[str], stored: bool = False
) -> Selection:
    """The named methods, and the config's `policies` ahead of the reference.

    A name that is not registered is an error, but for a ``stored`` run.
    """
    config, chosen = case.config, Selection(case, own, {}, {})
    names = names_of(config, names)
    place = len(names) - bool(names and names[-1] in references(case))
    names[place:place] = [name for name in config.policies if name not in names]
    folded = [name.casefold() for name in names]
    if twice := [name for name in names if folded.count(name.casefold()) > 1]:
        raise InputError(f"the methods {listing(twice)} differ only in case, as files may not")
    for name in names:
        if stored and find(name, own) is None:
            chosen.skipped[name] = unknown(name, own)
            continue
        method, seen = chosen.find(name), chosen.case_for(name)
        try:
            reason = method.supports(seen)
        except InputError as error:
            if stops_at_failure(config):
                raise
            reason = str(error)
        if reason:
            chosen.skipped[name] = reason
        else:
            chosen.methods[name] = method
    return chosen


def quick_methods(case: Case) -> list[str]:
    """Those that run where none are named."""
    return [name for name, method in list_methods().items() if method.quick(case)]


def check_keys(config: Config, own: dict[str, Method]) -> None:
    """Before the case is read: refuse names and keys that cannot be meant."""
    if config.placement == "agents":
        check_agents(config)
    for name in names_of(config, [*(config.methods or ()), *config.settings]):
        if find(name, own) is None:
            raise InputError(f"methods: {unknown(name, own)}")
        if name in config.settings and isinstance(method := find(name, own), Guarded):
            raise InputError(
                f"settings.{name}: it is fitted as '{method.inner.name}'; set them there"
            )
        config_for(config, name)
    hosted = config.hosting.methods
    for name in () if isinstance(hosted, str) else hosted:
        if find(name, own) is None:
            raise InputError(f"hosting.methods: {unknown(name, own)}")
    for name in config.policies.keys() & set(load_config(config.study).methods or ()):
        raise InputError(f"policies.{name}: the study already has a method of that name")


def unread_notes(chosen: Selection) -> list[str]:
    """Warn of the keys that differ from the preset's, but that none of the methods reads."""
    case, names = chosen.case, [*chosen.methods, *chosen.skipped]
    config = case.config
    values, usual = (dict(flat(x.plain())) for x in (config, load_config(config.study)))

    def reads(methods: list[str], key: str) -> bool:
        read = chosen.read_by(methods)
        table, _, last = key.partition(".")
        descends = any(isinstance(getattr(config, name, None), Descent) for name in read)
        return within(key, read) or (
            descends and table == "training" and last in Descent.model_fields
        )

    def copied(key: str) -> bool:
        """Whether the value has come from `training`."""
        table, _, last = key.partition(".")
        source = values.get(f"training.{last.removeprefix('tuning_')}")
        return isinstance(getattr(config, table), Descent) and values[key] == source

    optional = (*TABLES, *(() if config.has_farms else ("risk", "horizon")))
    unread = [
        key
        for key, value in values.items()
        if within(key, optional)
        and value != usual.get(key)
        and not (reads(names, key) or copied(key))
    ]
    for name, own in config.settings.items():
        users = [x for x in names if x == name or name in sources_of(find(x, chosen.own))]
        unread += [f"settings.{name}.{key}" for key, _ in flat(own) if not reads(users, key)]
    doubts = [f"{listing(unread)}: ignored, since none of the methods reads it."] * bool(unread)
    if config.price != usual.get("price") and "price" in case.test.columns:
        doubts.append("price: ignored, since the data has a column 'price'.")
    return warn_of(doubts)


def sources_of(method: Method | None) -> list[str]:
    """The methods that a variant derives from."""
    inner = getattr(method, "inner", None)
    return [] if inner is None else [inner.name, *sources_of(inner)]


def within(key: str, tables: Iterable[str]) -> bool:
    """Whether a dotted key is one of these, or inside one."""
    return f"{key}.".startswith(tuple(f"{table}." for table in tables))


def stored_form(chosen: Selection) -> dict[str, object]:
    """The config with every default, but for the tables that nothing in the run reads."""
    config = chosen.case.config
    read = {key.partition(".")[0] for key in chosen.read_by([*chosen.methods, *chosen.skipped])}
    usual = Config(network=config.network, data=config.data)
    idle = {*TABLES, *config.unread} - read - {"training"}
    idle = {key for key in idle if getattr(config, key) == getattr(usual, key)}
    return {key: value for key, value in config.plain().items() if key not in idle}
