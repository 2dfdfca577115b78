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

from dopf.startup import compile_quickly, set_xla_flag

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
#: These train or iterate for long, so they start first and are compiled with optimisation.
#: The other pages are mostly compilation, which takes under half the time without optimisation.
OPTIMISED = ("README.md", "tutorial.md", "consensus.md", "write-a-policy.md")


def run(page: Path) -> bool:
    env = os.environ | ({} if page.name in OPTIMISED else {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    with tempfile.TemporaryDirectory() as folder:
        script, began = Path(folder) / "example.py", time.monotonic()
        script.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
        done = subprocess.run(
            [sys.executable, script], cwd=folder, env=env, capture_output=True, text=True
        )
    verdict = f"FAILED\n{done.stderr[-3000:]}" if done.returncode else "ok"
    print(f"{page.name} ({time.monotonic() - began:.0f} s): {verdict}", flush=True)
    return done.returncode == 0


def main() -> None:
    pages = list(map(Path, sys.argv[1:])) or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    pages = [page for page in pages if BLOCK.search(page.read_text("utf-8"))]
    pages.sort(key=lambda page: page.name not in OPTIMISED)
    compile_quickly()
    set_xla_flag("xla_cpu_parallel_codegen_split_count", "1")
    # Several pages compile the same flows and rollouts.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        sys.exit(not all(list(pool.map(run, pages))))


if __name__ == "__main__":
    main()
