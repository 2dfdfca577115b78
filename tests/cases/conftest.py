import numpy as np
import pytest


@pytest.fixture
def no_flows_in_reading(monkeypatch):
    """Reading a case otherwise solves flows: of all its rows, and for the batteries' reserve."""
    monkeypatch.setattr("dopf.cases.reader.collapsed_rows", lambda _, x: np.zeros(len(x), bool))
    monkeypatch.setattr("dopf.cases.reader.with_reserve", lambda task, _: task)
