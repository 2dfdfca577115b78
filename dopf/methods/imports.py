"""A user's own code, named in a config."""

import importlib
import importlib.util
import itertools
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from dopf.errors import InputError
from dopf.io.files import check_file


def import_named(reference: str, key: str) -> Any:
    """The object behind ``package.module:name`` or ``path/file.py:name``."""
    return getattr(*module_named(reference, key))


def module_named(reference: str, key: str) -> tuple[ModuleType, str]:
    """The imported module of such a reference, and the name in it."""
    where, _, name = reference.rpartition(":" if ":" in reference else ".")
    if not where or not name:
        raise InputError(f"{key}: write '{reference}' as 'module:name' or 'file.py:name'")
    try:
        module = _from_file(Path(where)) if where.endswith(".py") else _from_name(where, Path.cwd())
    except (ImportError, SyntaxError, InputError) as error:
        raise InputError(f"{key}: cannot import '{where}': {error}") from None
    if not hasattr(module, name):
        raise InputError(f"{key}: '{where}' has no '{name}'")
    return module, name


def _from_name(name: str, folder: Path) -> ModuleType:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return importlib.import_module(name)


def _from_file(path: Path) -> ModuleType:
    check_file(path)
    if packages := list(itertools.takewhile(lambda p: (p / "__init__.py").is_file(), path.parents)):
        root = packages[-1].parent
        return _from_name(".".join(path.relative_to(root).with_suffix("").parts), root)
    name = f"dopf_user:{path}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.parent))
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
