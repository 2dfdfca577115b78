"""Where the built-in configs and data sets are."""

from pathlib import Path


def folder(name: str) -> Path:
    """The ``configs`` or ``datasets`` folder: beside the package in a clone, else inside it."""
    package = Path(__file__).parent
    installed = package / "_resources" / name
    return installed if installed.is_dir() else package.parent / name
