"""MkDocs hooks for the pages that come from elsewhere: the README, the data card and the API."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
HEADINGS = {
    "runs": "Runs",
    "cases": "Cases",
    "methods": "Methods",
    "io": "Reading files",
    "grid": "Networks",
    "flow": "Power flow",
    "devices": "Devices",
    "uncertainty": "Uncertainty",
    "sim": "Tasks, data and evaluation",
    "policies": "Policies",
    "learn": "Training and storage",
    "opf": "Optimal power flow",
    "layers": "Differentiable layers",
    "parallel": "Sharding",
    "progress": "Progress",
    "errors": "Errors",
}


def options(name: str) -> str:
    """Of a class, show what public.txt lists: its members, and its constructor with its fields."""
    listed = (ROOT / "docs/tools/public.txt").read_text("utf-8")
    arguments = re.findall(rf"^{name}\((.*)\)$", listed, re.MULTILINE)
    members = re.findall(r"\w+", " ".join(arguments))
    members += re.findall(rf"^{name}\.(\w+)", listed, re.MULTILINE)
    shown = {"merge_init_into_class": bool(arguments), "show_if_no_docstring": not arguments}
    return json.dumps(shown | {"filters": [f"^({'|'.join(members)})$"]})


def reference() -> str:
    """Every public name, under the heading of its package."""
    stub = (ROOT / "dopf/__init__.pyi").read_text("utf-8")
    parts: dict[str, list[str]] = {package: [] for package in HEADINGS}
    for module, name in re.findall(r"from (\S+) import \(?\s*(\w+) as", stub):
        parts[module.split(".")[1]].append(f"::: {module}.{name}\n    options: {options(name)}")
    lines = ["# API", "Each name is imported from `dopf` itself, as in `dopf.read_network`."]
    for package, entries in parts.items():
        lines += [f"## {HEADINGS[package]}", *entries] if entries else []
    return "\n\n".join(lines)


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "data.md": (ROOT / "datasets/README.md").read_text("utf-8").replace("](../docs/", "]("),
        "api.md": reference(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\((\.\./)?datasets/README\.md", "](data.md", markdown)
