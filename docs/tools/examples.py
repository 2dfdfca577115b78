"""Run the Python blocks of the README and the docs: each page in order, in a process of its own.

python docs/tools/examples.py [PAGE]...
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dopf.startup import compile_quickly

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run(page: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        script, began = Path(folder) / "example.py", time.monotonic()
        script.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
        done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    verdict = f"FAILED\n{done.stderr[-3000:]}" if done.returncode else "ok"
    print(f"{page.name} ({time.monotonic() - began:.0f} s): {verdict}", flush=True)
    return done.returncode == 0


def main() -> None:
    pages = list(map(Path, sys.argv[1:])) or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    pages = [page for page in pages if BLOCK.search(page.read_text("utf-8"))]
    compile_quickly()
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        sys.exit(not all(list(pool.map(run, pages))))


if __name__ == "__main__":
    main()
