import gzip

import pytest

import dopf
from dopf.errors import InputError
from dopf.io import files

TEXT = "% Süd \u2013 5 €\nx = 1;\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, end):
    path = tmp_path / "case.m"
    path.write_bytes((TEXT * 9).replace("\n", end).encode(encoding))
    assert files.read_text(path) == TEXT * 9


def test_a_stray_byte_leaves_the_rest_as_utf8(tmp_path):
    text, notes = files.decode(tmp_path, TEXT.encode() + b"caf\xe9")
    assert text == TEXT + "café"
    assert "Line 3 is not UTF-8" in notes[0]


def test_a_given_encoding(tmp_path):
    assert files.decode(tmp_path, "Юг".encode("cp1251"), "cp1251") == ("Юг", [])
    with pytest.raises(InputError, match="line 2: is not valid utf-8"):
        files.decode(tmp_path, b"a\n\xff", "utf-8")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"some text\nmore text \x00\x01 and so on", "line 2: holds binary data"),
        (gzip.compress(b"text")[:-8] + bytes(8), "cannot be read"),
        (b"x" * 1001, "1,001 bytes; the limit is 1,000"),
        (gzip.compress(b"x" * 600) * 2, "unpacks to more than the limit of 1,000"),
        (gzip.compress(b"x" * 1200), "unpacks to more than the limit of 1,000 bytes, or"),
    ],
    ids=["empty", "blank", "binary", "damaged gzip", "large", "joined gzip", "large gzip"],
)
def test_refusals(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=f"data: .*{message}"):
        files.read_text(path)


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        files.read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        files.read_text(tmp_path)


def test_gzip_longer_than_one_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK", 4)
    (path := tmp_path / "data.gz").write_bytes(gzip.compress(TEXT.encode()))
    assert files.read_text(path) == TEXT


@pytest.mark.parametrize("read", [dopf.read_series, dopf.read_sessions])
def test_a_source_that_is_no_table_is_explained(read):
    with pytest.raises(InputError, match=r"~\$loads\.xlsx: no such file"):
        read("~$loads.xlsx")
    with pytest.raises(InputError, match="from a name or a path, not list"):
        read(["a.csv", "b.csv"])
