"""Install dopf as a user would, outside the checkout and without extras, and run every config.

python .ci/check_wheel.py [--git] [CONFIG]...

It installs a freshly built wheel or, with --git, the last commit by its URL. The interpreter that
runs this script is the one that is checked.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: Settings that make a config's run short, or those of its study.
SHORT = {
    "safe-proxy": "training.steps=5 data.test.end=2016-07-18",
    "dual-gnn": "data.train.start=2016-11-08 data.test.end=2016-11-17 data.train.step=4h "
    "data.test.step=4h baselines.scenarios=2 gnn.steps=4 direct.steps=4 direct.tuning_steps=0 "
    "tuning.steps=1 tuning.batch=2",
    "robust-dispatch": "experiments.sets=0 errors.splits=4 data.test.end=2016-01-31",
    "robust-dispatch-loop": "data.test.end=2016-11-15 errors.samples=20",
    "anm": "runs.count=2 runs.steps=4 lookahead.horizon=2 training.steps=2 training.batch=2 "
    "training.horizon=24",
    "consensus": "race.iterations=0 race.loss=0 accelerated.penalty=100 data.test.end=2016-11-14",
    "consensus-paper": "race.loss=0 accelerated.penalty=100",
}


def install(folder: Path) -> Path:
    """The command, in a new environment."""
    venv.create(folder / "env", with_pip=True)
    scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    pip = [scripts / "python", "-m", "pip", "--quiet", "--disable-pip-version-check"]
    source = f"git+{ROOT.as_uri()}"
    if "--git" not in sys.argv:
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
        source = str(next(folder.glob("dopf-*.whl")))
        tops = {name.split("/")[0] for name in zipfile.ZipFile(source).namelist()}
        if others := {name for name in tops if name != "dopf" and not name.endswith(".dist-info")}:
            sys.exit(f"the wheel installs {others} beside dopf")
    subprocess.run([*pip, "install", source], check=True)
    return scripts / "dopf"


def works(command: Path, folder: Path, config: Path) -> bool:
    """Whether the config runs to its report, or names the extra that it needs."""
    name, study = config.stem, tomllib.loads(config.read_text("utf-8"))["study"]
    settings = SHORT.get(name, SHORT.get(study, "")).split()
    options = [word for setting in settings for word in ("--set", setting)]
    began = time.monotonic()
    done = subprocess.run(
        [command, "run", name, "--out", f"runs/{name}", *options],
        cwd=folder,
        env=os.environ | {"XDG_CACHE_HOME": str(folder / "cache")},
        capture_output=True,
        text=True,
    )
    finished = done.returncode == 0 and (folder / "runs" / name / "report.html").is_file()
    asks = done.returncode == 2 and "pip install" in done.stderr and name != "local-feedback"
    verdict = "ok" if finished else done.stderr.strip()[-3000:]
    print(f"{name} ({time.monotonic() - began:.0f} s): {verdict}", flush=True)
    return finished or asks


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        folder = Path(name)
        named = [ROOT / "configs" / f"{word}.toml" for word in sys.argv[1:] if word != "--git"]
        command, configs = install(folder), named or sorted(ROOT.glob("configs/*.toml"))
        sys.exit(not all(list(pool.map(lambda config: works(command, folder, config), configs))))


if __name__ == "__main__":
    main()
