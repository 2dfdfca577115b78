"""Opening a user's file, with the same limits and messages for every reader."""

import gzip
import zlib
from pathlib import Path

from dopf.errors import InputError

MAX_BYTES = 1 << 30


def check_file(path: Path) -> None:
    """Refuse a path that is missing, is no regular file, is empty or is too large."""
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not path.is_file():
        raise InputError(f"{path}: is a {'folder' if path.is_dir() else 'device'}, not a file")
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if size > MAX_BYTES:
        raise InputError(f"{path}: {size:,} bytes; the limit is {MAX_BYTES:,}")


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzip."""
    check_file(path)
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            content = gzip.GzipFile(fileobj=file).read(MAX_BYTES + 1) if packed else file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes")
    return content


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with Unix line ends."""
    return read_bytes(path).decode(encoding or "utf-8-sig").replace("\r\n", "\n")
