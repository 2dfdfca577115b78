"""The one table in a zip archive."""

import io
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from dopf.errors import InputError, listing
from dopf.io import files

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".gz", ".zip", ".epw", ".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_DOCUMENTS = (".md", ".rst", ".pdf", ".htm", ".html", ".doc", ".docx", ".png", ".jpg", ".url")
_ABOUT = (
    r"read[ _-]?me|licen[cs]es?|lizenz|lies[ _-]?mich|lisez[ _-]?moi|l[eé]eme|copying|copyright"
    r"|notice|citation|changelog|terms|disclaimer|meta[ _-]?dat(a|en)"
)
_SYSTEM = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|~\$|Thumbs\.db$|desktop\.ini$)", re.I)
#: Documents that are zip archives, by a file that they hold.
_OTHER_DOCUMENTS = {
    "xl/workbook.bin": "an .xlsb workbook",
    "META-INF/manifest.xml": "an OpenDocument file",
    "[Content_Types].xml": "an Office document, but no .xlsx workbook",
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError)


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def unzip(path: Path, content: bytes) -> tuple[Path, bytes, list[str]]:
    """The place and content of the table in an archive, and notes. Other content stays as it is.

    So does an xlsx workbook, which is a zip archive itself.
    """
    notes: list[str] = []
    while is_zip(content):
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    break
                if len(notes) == 2:
                    raise InputError(f"{path}: is an archive within two others; unpack it")
                entry = _choose(path, archive, notes)
                content = _extract(path, archive, entry)
        except InputError:
            raise
        except NotImplementedError as error:
            raise InputError(f"{path}: cannot be unpacked here ({error}); unpack it") from None
        except _DAMAGE as error:
            cut = b"PK\x05\x06" not in content[-(1 << 17) :]
            cause = "its end is missing, as after an unfinished download" if cut else error
            raise InputError(f"{path}: is a damaged zip archive or workbook: {cause}") from None
        path = Path(f"{path}/{entry.filename}")
        content = files.gunzip(path, io.BytesIO(content))
    return path, content, notes


def _choose(path: Path, archive: zipfile.ZipFile, notes: list[str]) -> zipfile.ZipInfo:
    for name, kind in _OTHER_DOCUMENTS.items():
        if name in archive.namelist():
            raise InputError(f"{path}: is {kind}; save the table as .xlsx or CSV")
    named = [(entry.filename.replace("\\", "/"), entry) for entry in archive.infolist()]
    held = [
        (PurePosixPath(name), entry)
        for name, entry in named
        if not name.endswith("/") and not _SYSTEM.search(name)
    ]
    found = [(name, entry) for name, entry in held if not _is_about(name)]
    # Files of other kinds, such as those that come with an EPW file, count only by themselves.
    found = [pair for pair in found if pair[0].suffix.lower() in _TABLES + _WORKBOOKS] or found
    if not found:
        only = f", only {listing([repr(str(name)) for name, _ in held])}" if held else ""
        raise InputError(f"{path}: the archive holds no table{only}")
    if len(found) > 1:
        raise InputError(
            f"{path}: the archive holds {len(found):,} tables, "
            f"{listing([repr(str(name)) for name, _ in found])}; unpack it, and name those to read"
        )
    chosen, entry = found[0]
    others = [repr(str(name)) for name, other in held if other is not entry]
    notes.append(f"Read {str(chosen)!r} in the archive{f', not {listing(others)}' * bool(others)}.")
    return entry


def _is_about(name: PurePosixPath) -> bool:
    """Whether a file describes the data. A CSV file must have no other word in its name."""
    suffix = name.suffix.lower()
    if suffix in _TABLES + _WORKBOOKS and suffix != ".txt":
        return re.fullmatch(_ABOUT, name.stem, re.I) is not None
    word = re.search(rf"(?<![a-z])({_ABOUT})(?![a-z])", name.stem, re.I)
    return suffix in _DOCUMENTS or word is not None


def _extract(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    if entry.flag_bits & 1:
        raise InputError(f"{path}: {entry.filename!r} is protected by a password; unpack it")
    files.check_unpacked(path, entry.file_size)
    # A limit on each read keeps an entry that understates its size from filling the memory.
    # zipfile applies that limit to these two methods only.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise NotImplementedError("its compression is not the usual Deflate")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size + 1)
