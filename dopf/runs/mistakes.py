"""What is wrong with a config, in the words of its keys."""

import difflib
import typing
from collections.abc import Mapping
from typing import Any

import pydantic

from dopf.cases.section import Section


def explain(
    error: pydantic.ValidationError, schema: type[Section], source: str, settings: Mapping[str, Any]
) -> str:
    """One line for each key that is wrong."""
    problems: dict[str, list[str]] = {}
    for detail in error.errors():
        keys, section = _locate(schema, detail["loc"])
        if detail["type"] == "extra_forbidden":
            known = [field.alias or name for name, field in section.model_fields.items()]
            close = difflib.get_close_matches(keys[-1], known, 1)
            hint = f"did you mean '{close[0]}'?" if close else f"there are {', '.join(known)}"
            cause = f"unknown key; {hint}"
        elif detail["type"] == "missing":
            cause = "this key is required"
        elif detail["type"] == "model_type":
            cause = f"should be a table, not {detail['input']!r}"
        else:
            rule = detail["msg"].removeprefix("Input ").removeprefix("Value error, ")
            cause = f"{rule}, not {detail['input']!r}"
        problems.setdefault(".".join(keys), []).append(cause)
    lines = []
    for key, causes in problems.items():
        given = [
            name
            for name in settings
            if f"{name}.".startswith(f"{key}.") or key.startswith(f"{name}.")
        ]
        place = f"--set {max(key, given[0], key=len)}" if given else key
        lines.append(f"{source}: {place}: {'; or '.join(causes)}")
    return "\n".join(lines)


def _locate(schema: type[Section], location: tuple[Any, ...]) -> tuple[list[str], type[Section]]:
    """The keys of an error's location, without the names of types, and the table of the last."""
    keys, section = [], schema
    inside: type[Section] | None = schema
    entries = False
    for part in location:
        if isinstance(part, int) or entries:
            keys.append(str(part))
            entries = False
        elif inside is not None:
            keys.append(part)
            fields = {field.alias or name: field for name, field in inside.model_fields.items()}
            kind = fields[part].annotation if part in fields else None
            entries = typing.get_origin(kind) is dict
            tables = [
                t
                for t in (kind, *typing.get_args(kind))
                if isinstance(t, type) and issubclass(t, Section)
            ]
            section, inside = inside, (tables[0] if tables else None)
    return keys, section
