"""Summaries as text for the terminal."""

from typing import Any

import pandas as pd

from dopf.errors import listing
from dopf.report.summaries import Summary


def as_lines(summary: Summary) -> str:
    """A summary with one fact to a line, and then its notes."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return listing(value, most=30) or "none"
        if isinstance(value, dict):
            nested = any(isinstance(x, dict) for x in value.values())
            parts = [f"{k.replace('_', ' ')} {text(x)}" for k, x in value.items() if x is not None]
            return ("\n" + " " * (width + 2) if nested else "; ").join(parts) or "none"
        return f"{value:.8g}" if isinstance(value, float) else str(value)

    facts = {k.replace("_", " "): v for k, v in summary.items() if k != "notes" and v is not None}
    width = max(map(len, facts))
    lines = [f"{key:<{width}}  {text(value)}" for key, value in facts.items()]
    return "\n".join(lines + [f"note: {note}" for note in summary.get("notes", ())])


def as_table(records: list[Summary]) -> str:
    """Records as aligned columns, without those that are empty."""
    frame = pd.DataFrame(records).dropna(axis=1, how="all")
    return frame.to_string(index=False, float_format="{:.6f}".format)
