import numpy as np
import pytest


@pytest.fixture
def no_search_for_collapse(monkeypatch):
    """Reading a case otherwise compiles a power flow of all its rows."""
    monkeypatch.setattr("dopf.cases.reader.collapsed_rows", lambda _, x: np.zeros(len(x), bool))
