import pytest

import dopf
from tests.circuits import BASES, EVERYTHING, FEEDER


@pytest.fixture(scope="session")
def everything(tmp_path_factory):
    path = tmp_path_factory.mktemp("circuit") / "everything.dss"
    path.write_text(EVERYTHING)
    return path


@pytest.fixture
def read(tmp_path):
    """Read the small feeder with some more lines."""

    def read(lines="", bases=BASES):
        path = tmp_path / "feeder.dss"
        path.write_text(f"{FEEDER}{lines}\n{bases}")
        return dopf.read_network(path)

    return read
