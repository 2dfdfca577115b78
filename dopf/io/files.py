"""Opening a user's file, with the same limits and messages for every reader."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from dopf import resources
from dopf.errors import InputError, listing

MAX_BYTES = 1 << 30
_CHUNK = 1 << 24
_BEST_RATIO = 1032  # of the deflate algorithm

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def user_path(source: str | os.PathLike[str]) -> Path:
    """A path with a leading ``~`` expanded. Where it names no user, it is part of the name."""
    return Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises for an unknown user)


def builtin_tables(kind: str) -> dict[str, Path]:
    """The ``series`` or ``sessions`` that come with dopf, by name."""
    paths = (resources.folder("datasets") / kind).glob("*.csv.gz")
    return dict(sorted((path.name.removesuffix(".csv.gz"), path) for path in paths))


def table_path(source: str | os.PathLike[str], kind: str) -> Path:
    """The file behind a path, or behind a name among the `builtin_tables` of a kind."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{kind} are read from a name or a path, not {type(source).__name__}")
    builtin, path = builtin_tables(kind), user_path(source)
    if isinstance(source, str) and source in builtin:
        return builtin[source]
    if re.fullmatch(r"[\w-]{1,80}", str(source)) and not path.exists():
        names = listing(list(builtin))
        raise InputError(f"{source}: no such file or built-in {kind}; there are {names}")
    return path


def check_file(path: Path) -> None:
    """Refuse a path that is missing, is no regular file, is empty or is too large."""
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path") from None
    if not path.is_file():
        raise InputError(f"{path}: is a {'folder' if path.is_dir() else 'device'}, not a file")
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if size > MAX_BYTES:
        raise InputError(f"{path}: {size:,} bytes; the limit is {MAX_BYTES:,}")


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a compressed file whose content is too large."""
    if size > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes")


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzip."""
    check_file(path)
    try:
        with path.open("rb") as file:
            return gunzip(path, file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def gunzip(path: Path, file: BinaryIO) -> bytes:
    """The content of an open file, unpacked if it is gzip."""
    try:
        magic = file.read(2)
        file.seek(0)
        if magic != b"\x1f\x8b":
            return file.read()
        _check_stated_size(path, file)
        return _unpack(path, gzip.GzipFile(fileobj=file))
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with Unix line ends and no byte-order mark."""
    return decode(path, read_bytes(path), encoding)[0]


def decode(path: Path, content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text in a file's bytes, and a note if its encoding had to be assumed."""
    notes = []
    known = encoding or _unicode_form(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{path}: there is no text encoding called '{encoding}'") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        if known:
            raise InputError(f"{path}: line {line}: is not valid {known}: {error.reason}") from None
        text = _decode_legacy(content)
        notes.append(
            f"Line {line} is not UTF-8, and was read as Windows-1252; "
            "set the option `encoding` if names look wrong."
        )
    # Joined files keep their marks inside; DOS tools and loggers pad the end.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"{path}: line {line}: holds binary data, not text")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return text, notes


def _decode_legacy(content: bytes) -> str:
    """Windows-1252; in a file that is otherwise UTF-8, only for the stray bytes."""
    sample = content[:_CHUNK].decode("utf-8", "replace")
    stray = sample.count("\ufffd")
    if len(sample) - len(sample.encode("ascii", "ignore")) - stray < 2 * stray:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    escapes = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(escapes)


def _unicode_form(content: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by a zero in every other byte."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_stated_size(path: Path, file: BinaryIO) -> None:
    """Refuse at once by gzip's last four bytes. A file can understate, so `_unpack` counts too."""
    packed = file.seek(-4, io.SEEK_END)
    stated = int.from_bytes(file.read(4), "little")
    file.seek(0)
    if MAX_BYTES < stated <= _BEST_RATIO * packed:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes, or is cut off"
        )


def _unpack(path: Path, stream: gzip.GzipFile) -> bytes:
    """Measure a large stream before keeping it, so that a refusal takes no memory."""
    content = stream.read(_CHUNK)
    size = len(content)
    check_unpacked(path, size)
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_unpacked(path, size)
    if size == len(content):
        return content
    stream.seek(0)
    return stream.read(size)
