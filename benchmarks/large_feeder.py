"""`dopf compare` with its default methods on the European LV feeder, from an empty cache.

    DOPF_REFERENCE_DATA=DATA python benchmarks/large_feeder.py [ARGUMENT]...

DATA holds OpenDSS's test case as opendss/LVTestCase. Any arguments go to the command.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def main() -> None:
    feeder = Path(os.environ["DOPF_REFERENCE_DATA"]) / "opendss/LVTestCase/Master.dss"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dopf", "compare", feeder, "--out", f"{folder}/run"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        began = time.perf_counter()
        subprocess.run([*command, *sys.argv[1:]], env=environment, check=True)
        seconds = time.perf_counter() - began
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    gigabytes = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(
        f"{seconds:.0f} s by the clock, {used.ru_utime + used.ru_stime:.0f} s of processor time, "
        f"at most {gigabytes:.2f} GB"
    )


if __name__ == "__main__":
    main()
