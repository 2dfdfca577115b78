"""Charging sessions in JSON, as ACN-Data exports them, turned into a table."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.io import files
from dopf.io.series.table import Table, check_shape, quote


def is_json(data: bytes) -> bool:
    """Whether a file starts as JSON does, in any Unicode form and after a comment."""
    start = data[:1024].translate(None, b"\x00\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb"\s*((//|```)[^\r\n]*[\r\n]\s*)?(\{|\[\s*([^\w\s]|\d|$))", start))


def read_json(path: Path, data: bytes, encoding: str | None) -> Table:
    """A row for each session in a file's content, and a column for each key."""
    text, notes = files.decode(path, data, encoding)
    items = _items(path, re.sub(r"^(//|```).*", "", text, flags=re.M), notes)
    names = dict.fromkeys(name for item in items for name in item)
    check_shape(path, len(items), len(names))
    columns = {
        name: np.array([_scalar(item.get(name)) for item in items], dtype=object) for name in names
    }
    return Table(path, columns, np.arange(1, len(items) + 1), "session", decimal=".", notes=notes)


def _scalar(value: object) -> object:
    if isinstance(value, str | float) or value is None:
        return value
    return json.dumps(value)[:100]


def _items(path: Path, text: str, notes: list[str]) -> list[dict[str, Any]]:
    """The sessions in a JSON document, or in one document a line."""
    try:
        document = _parse_json(text, notes)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        cause = ". ".join([error.msg, *notes])  # A wrong encoding can be the cause.
        raise InputError(f"{path}: {place}: is not valid JSON: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: is nested too deeply or has too long a number") from None
    if isinstance(document, dict):
        lists = [value for value in document.values() if isinstance(value, list)]
        document = document.get("_items", lists[0] if len(lists) == 1 else None)
    if not isinstance(document, list) or not document:
        raise InputError(f"{path}: has no sessions; expected a list of them, or one under '_items'")
    for number, item in enumerate(document, 1):
        if not isinstance(item, dict):
            raise InputError(f"{path}: session {number}: {quote(item)} is not an object")
    return document


def _parse_json(text: str, notes: list[str]) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        try:
            if error.msg == "Extra data":
                return [json.loads(line) for line in text.split("\n") if line.strip()]
            # ACN-Data's web export can stop after a session, before the closing brackets.
            document = json.loads(text.rstrip().removesuffix(",") + "]}")
        except json.JSONDecodeError:
            raise error from None
    notes.append("The file ends without closing its list, so later sessions may be missing.")
    return document
