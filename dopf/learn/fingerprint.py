"""Fingerprints of a user's source code, which tell when stored weights meet edited code.

A fingerprint covers one definition and all that it refers to, in its own file and in the user's
modules that it imports. It is taken from the syntax tree, so comments, docstrings, layout, the
files' places and unrelated definitions leave it as it is. Installed libraries are not covered.
"""

import ast
import functools
import hashlib
import importlib.util
import site
import symtable
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_IMPORTS = (ast.Import, ast.ImportFrom)
#: In place of a name: everything in a module.
_ALL = "*"
#: What `running` has found. Each object is kept, so that no other takes its id.
_met: dict[tuple[str, str, int], tuple[str | None, object]] = {}


class _Source(NamedTuple):
    path: str
    package: str  #: where its relative imports start


def fingerprint(module: str, name: str) -> str | None:
    """Of ``name`` in an imported module, as its files are now.

    It is None for dopf's own code, and for code without a source file, such as a notebook's.
    """
    home, held = module.partition(".")[0], getattr(sys.modules.get(module), "__dict__", {})
    if home == "dopf" or not str(held.get("__file__")).endswith(".py"):
        return None
    pending, seen, found = [(_Source(held["__file__"], held["__package__"] or ""), name)], set(), []
    statements = functools.cache(_statements)
    try:
        while pending:
            if (wanted := pending.pop()) in seen:
                continue
            seen.add(wanted)
            source, name = wanted
            own = [
                s for s, names in statements(source.path) if name == _ALL or names & {name, _ALL}
            ]
            for statement in own:
                pending += [(source, used) for used in _globals(statement)]
                pending += _imported(statement, source.package, name, home)
            found.append("\n".join(map(ast.unparse, own)))
    except (OSError, SyntaxError, ValueError):
        return None
    return hashlib.sha256("\0".join(sorted(set(found) - {""})).encode()).hexdigest()


def running(module: str, name: str, definition: object) -> str | None:
    """`fingerprint` as it was when ``definition``, the object of that name, was first met.

    Python goes on running what it imported, whatever becomes of the files.
    """
    if (key := (module, name, id(definition))) not in _met:
        _met[key] = fingerprint(module, name), definition
    return _met[key][0]


def _statements(path: str) -> list[tuple[ast.stmt, set[str]]]:
    """A file's top-level statements, each with the global names that it defines or changes."""
    tree = ast.parse(Path(path).read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_SCOPES)) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
        if isinstance(node, _SCOPES):
            node.body = [s for s in node.body if not isinstance(s, ast.Pass)] or [ast.Pass()]
    body: list[ast.stmt] = []
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            body += [ast.Import([alias]) for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            body += [
                ast.ImportFrom(statement.module, [a], statement.level) for a in statement.names
            ]
        else:
            body.append(statement)
    imported = {name for s in body if isinstance(s, _IMPORTS) for name in _defined(s)}
    return [(s, set(_defined(s)) | (_changed(s) - imported)) for s in body]


def _defined(node: ast.AST) -> Iterator[str]:
    if isinstance(node, _SCOPES):
        yield node.name
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
        if isinstance(node.ctx, ast.Store):
            yield _root(node)
    elif not isinstance(node, ast.comprehension | ast.Lambda):
        for child in ast.iter_child_nodes(node):
            yield from _defined(child)


def _changed(statement: ast.stmt) -> set[str]:
    """As by ``TABLE.update(...)``, ``@curve.register`` or ``global GAIN``."""
    names, acting = set(), list(getattr(statement, "decorator_list", []))
    for node in ast.walk(statement):
        if isinstance(node, ast.Global):
            names.update(node.names)
        elif isinstance(node, ast.Expr) and not isinstance(statement, _SCOPES):
            acting.append(node.value)
    return names | set(map(_root, acting))


def _root(node: ast.AST) -> str:
    """The ``a`` of ``a.b[0].c()``."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else ""


def _globals(statement: ast.stmt) -> set[str]:
    """The global names that a statement uses or defines."""
    tables = [symtable.symtable(ast.unparse(statement), "statement", "exec")]
    for table in tables:
        tables += table.get_children()
    return {x.get_name() for table in tables for x in table.get_symbols() if x.is_global()}


def _imported(
    statement: ast.stmt, package: str, wanted: str, home: str
) -> Iterator[tuple[_Source, str]]:
    """What a statement imports from the user's modules, within its functions too."""
    for node in ast.walk(statement):
        pairs = []
        if isinstance(node, ast.Import):
            pairs = [(alias.name, _ALL) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(filter(None, [parent, node.module]))
            for name in (alias.name for alias in node.names):
                pairs += [(module, wanted if name == _ALL else name), (f"{module}.{name}", _ALL)]
        yield from ((at, name) for module, name in pairs if (at := _users_source(module, home)))


def _users_source(module: str, home: str) -> _Source | None:
    """The file of a module that is in the package ``home`` or in no library. Nothing is run."""
    top, *rest = module.split(".")
    try:
        spec = None if top == "dopf" else importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    for part in rest:
        folders = list(spec.submodule_search_locations or []) if spec else []
        spec = PathFinder.find_spec(part, folders)
    if spec is None or not (path := spec.origin or "").endswith(".py"):
        return None
    installed = top != home and any(map(Path(path).is_relative_to, _LIBRARIES))
    package = module if spec.submodule_search_locations else module.rpartition(".")[0]
    return None if installed else _Source(path, package)
