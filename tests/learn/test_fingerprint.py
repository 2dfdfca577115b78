import importlib
import sys
import warnings

import pytest

import dopf
from dopf.learn.fingerprint import fingerprint
from tests import feeder

FILES = {
    "edited_main.py": '''
import dopf
import edited_tools
from edited_package.curves import curve

GAIN = 1.0
TABLE = {}
TABLE.update(slope=2.0)

def helper(x):
    return GAIN * TABLE["slope"] * x

def unrelated():
    return 3.0

class Base(dopf.Policy):
    feedback = False

class Mine(Base):
    """Volt-var."""

    def __call__(self, task, observation):
        from edited_late import late
        return dopf.Dispatch(helper(4.0), curve(edited_tools.tool(late)))  # MW, Mvar

task = 5.0
''',
    "edited_tools.py": "def tool(x):\n    return 6.0 * x\n",
    "edited_late.py": "late = 7.0\n",
    "edited_package/__init__.py": "",
    "edited_package/curves.py": "from .limits import *\ndef curve(x):\n    return MOST * x\n",
    "edited_package/limits.py": "MOST = 8.0\nOTHER = 9.0\n",
}


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Replaces some text in the user's files, which are imported."""
    (tmp_path / "edited_package").mkdir()

    def write(old, new):
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))

    write("", "")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    importlib.import_module("edited_main")
    yield write
    for name in [name for name in sys.modules if name.startswith("edited_")]:
        del sys.modules[name]


@pytest.mark.parametrize("old", ["1.0", "2.0", "4.0", "6.0", "7.0", "8.0", "False"])
def test_an_edit_of_anything_that_the_class_uses_is_noticed(edit, old):
    before = fingerprint("edited_main", "Mine")
    edit(old, "0.5")
    assert fingerprint("edited_main", "Mine") not in (before, None)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# MW, Mvar", "# other words"),
        ('"""Volt-var."""', ""),
        ("helper(4.0), ", "\n  helper( 4.00 ),\n"),
        ("import dopf\n", "import os, dopf\n"),
        ("3.0", "0.5"),
        ("9.0", "0.5"),
        ("task = 5.0", "task = 0.5\ndopf.show_progress()"),
    ],
)
def test_comments_layout_and_unrelated_code_are_not(edit, old, new):
    before = fingerprint("edited_main", "Mine")
    edit(old, new)
    assert fingerprint("edited_main", "Mine") == before is not None


def test_weights_that_are_loaded_into_an_edited_class_get_a_warning(edit, tmp_path):
    def policy():
        return dopf.Projected(importlib.reload(sys.modules["edited_main"]).Mine())

    path, task = tmp_path / "policy.npz", feeder.task()
    dopf.save_policy(path, policy(), task)
    with warnings.catch_warnings(action="error"):
        dopf.load_policy(path, policy(), task)
    edit("1.0", "0.5")
    with pytest.warns(dopf.InputWarning, match="the code of Mine has changed"):
        dopf.load_policy(path, policy(), task)
