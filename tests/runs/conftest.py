import pytest

import dopf
from tests.runs import study


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    return study.write(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def whole(config):
    """The folder of the uninterrupted run on one device that the others are compared with."""
    return dopf.run(config, out=config.parent / "whole").folder


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes half the time of a small run."""
    monkeypatch.setattr("dopf.runs.pipeline.render_report", lambda *_: "no figures")
