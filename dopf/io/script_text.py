"""The text of a network's script, which DOS tools and exporters leave stray bytes in."""

import re
from pathlib import Path

from dopf.io.files import decode, read_bytes

#: UTF-16 and UTF-32, whose zero bytes are parts of characters: a mark, or a run of such characters.
_WIDE = re.compile(rb"\xff\xfe|(?:\0\0)?\xfe\xff|\0{0,3}(?:[^\0]\0{1,3}){8}")
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")
_STRAY = re.compile(rb"[\0\x1a]")


def read_script(path: Path, notes: list[str]) -> str:
    """The text, with NUL and Ctrl-Z bytes as blanks. A blank file gives no text."""
    content = read_bytes(path) if path.stat().st_size else b""
    if not _WIDE.match(content):
        content = content.rstrip(b"\0\x1a")
        if (stray := _STRAY.search(content)) and not _BINARY.search(content):
            line = content.count(b"\n", 0, stray.start()) + 1
            note = f"{path.name} has NUL or Ctrl-Z bytes, first in line {line}; they are blanks."
            notes.extend([] if note in notes else [note])
            content = _STRAY.sub(b" ", content)
    if not content.strip(b" \t\r\n\0\x1a\xef\xbb\xbf\xfe\xff"):
        return ""
    return decode(path, content)[0].replace("\x1a", " ")
