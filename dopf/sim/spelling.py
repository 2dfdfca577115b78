"""Columns that nothing reads, but whose names nearly mean something."""

import re
from collections.abc import Collection, Sequence

from dopf.errors import InputError
from dopf.grid import Network

#: The letters that a name starts with, and the rest.
_PARTS = re.compile(r"[\W_]*([^\W\d_]*)[\W_]*(.*?)\s*", re.DOTALL)
_POWER = re.compile(r"\s*([pq])(?:d|[\W_]*load)?[\W_]*(?:bus)?[\W_]*(.+?)\s*", re.IGNORECASE)


def near_misses(
    unused: Sequence[str], used: Collection[str], wanted: Collection[str], network: Network | None
) -> dict[str, str]:
    """The name that each of some ``unused`` columns may be meant to have.

    That is one of the ``wanted`` names or, given a ``network``, that of a load or an availability.
    A column is no near miss of one that is ``used`` already.
    """
    found = {}
    for name in unused:
        meant = next((word for word in wanted if _resembles(name, word)), None)
        if meant is None and network is not None:
            meant = _conventional(name, network)
        if meant is not None and meant not in used:
            found[name] = meant
    return found


def suggestion(misses: dict[str, str]) -> str:
    """A sentence to end a message with, or nothing."""
    pairs = [f"'{name}' to be '{meant}'" for name, meant in misses.items()]
    more = f", and {len(pairs) - 4} more likewise" if len(pairs) > 4 else ""
    return f" Did you mean {', '.join(pairs[:4])}{more}?" if pairs else ""


def misspelt(misses: dict[str, str], origin: str) -> list[str]:
    """The warning about a series' near misses, if it has any."""
    if not misses:
        return []
    return [f"{origin}: a column is read only under its exact name.{suggestion(misses)}"]


def _split(name: str) -> tuple[str, str]:
    parts = _PARTS.fullmatch(name)
    assert parts is not None
    return parts[1].casefold(), parts[2]


def _resembles(name: str, word: str) -> bool:
    plain, target = (re.sub(r"[\W_]", "", text).casefold() for text in (name, word))
    return _one_slip(plain, target) or _one_slip(_split(name)[0], target)


def _one_slip(text: str, word: str) -> bool:
    """Equal but for two letters swapped or, in a longer word, one letter more, less or wrong."""
    if text == word:
        return True
    pairs = enumerate(zip(text, word, strict=False))
    at = next((k for k, (a, b) in pairs if a != b), min(len(text), len(word)))
    a, b = text[at:], word[at:]
    if len(a) == len(b) > 1 and a[1] + a[0] + a[2:] == b:
        return True
    return len(word) > 3 and (a[1:] == b[1:] or a[1:] == b or a == b[1:])


def _conventional(name: str, network: Network) -> str | None:
    word, rest = _split(name)
    if (power := _POWER.fullmatch(name)) and _is_bus(power[2], network):
        return f"{power[1].lower()}_{power[2]}"
    if word.startswith("avail") or any(_one_slip(word, x) for x in ("available", "availability")):
        return f"available_{rest if _is_bus(rest, network) else '<bus>'}"
    if _one_slip(word, "load"):
        return f"load_{rest}" if re.fullmatch(r"\w+", rest) else "load"
    return None


def _is_bus(name: str, network: Network) -> bool:
    try:
        network.nodes_of(name)
    except InputError:
        return False
    return True
