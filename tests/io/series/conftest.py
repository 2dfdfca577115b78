import pytest

from dopf.io.series import read_series


@pytest.fixture
def read(tmp_path):
    """Save text or bytes, and read the file as a series."""

    def save_and_read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return save_and_read
