"""What programs can rely on. The two lists may grow, but nothing in them may go."""

import functools
import inspect
import typing
from pathlib import Path

import pydantic
import typer

import dopf
from dopf import cli
from dopf.methods.settings import Config

ROOT = Path(__file__).parents[1]


def listed(path):
    return [line for line in (ROOT / path).read_text().splitlines() if not line.startswith("#")]


def as_it_is(line):
    """A line of the list, from the code."""
    name, called, _ = line.partition("(")
    *path, last = name.split(".")
    owner = functools.reduce(getattr, path, dopf)
    if not called:
        return name if hasattr(owner, last) or last in typing.get_type_hints(owner) else None
    thing = getattr(owner, last)
    given = inspect.signature(thing.__init__ if isinstance(thing, type) else thing).parameters
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in given.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "")


def test_the_python_surface_is_the_listed_one():
    lines = listed("docs/tools/public.txt")
    assert list(map(as_it_is, lines)) == lines
    assert {line.partition("(")[0].partition(".")[0] for line in lines} == set(dopf.__all__)
    assert all(getattr(dopf, name).__doc__ for name in dopf.__all__)


def tables(annotation):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from tables(inner)


def keys(name, table):
    fields = {field.alias or key: field for key, field in table.model_fields.items()}
    yield f"{name}: " + " ".join(fields)
    for key, field in fields.items():
        for inner in tables(field.annotation):
            yield from keys(f"{name}.{key}", inner)


def commands_and_keys():
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield " ".join(["dopf", name, *(word for each in command.params for word in each.opts)])
    yield from keys("config", Config)


def test_the_commands_and_config_keys_are_the_listed_ones():
    assert list(commands_and_keys()) == listed("tests/stored/commands-and-keys.txt")
