"""A private OpenDSS engine that holds a script's circuit, solved tightly."""

import contextlib
import math
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dopf.errors import InputError, require
from dopf.grid.validation import check_size
from dopf.io.opendss.ratings import describe_misfits, misrated
from dopf.io.opendss.script import CONTROLS_UNSETTLED, Script, engine_message

UNIT_CLASSES = ("Generator", "PVSystem", "Storage")
#: Classes whose own interface is used. Each keeps its own active element.
_WITH_INTERFACE = {"Load", "Vsource", "Transformer", "RegControl", "CapControl"}
_SHARED_SWITCHES = threading.Lock()


def load(
    path: Path, notes: list[str], control_load: float | None = None
) -> tuple[Any, dict[str, tuple[float, float]]]:
    """A new engine, with the script run and its controls settled, and the buses' coordinates.

    `release` the engine after use.
    """
    package = require("opendssdirect", "opendss", f"{path}: reading an OpenDSS script")
    folder = tempfile.TemporaryDirectory(prefix="dopf-", ignore_cleanup_errors=True)
    with folder as scratch, _staying_put(package):
        engine = package.NewContext()
        engine.Basic.DataPath(scratch)
        with released_on_error(engine, path):
            script = Script(engine, Path(scratch))
            _run(engine, script, path, notes)
            notes.extend(script.notes())
            _settle(engine, path, notes)
            if control_load is not None:
                _settle_at(engine, path, notes, control_load)
    return engine, script.points


def release(engine: Any) -> None:
    """Free the circuit. The package keeps every engine it has made alive."""
    engine.Basic.ClearAll()


@contextlib.contextmanager
def released_on_error(engine: Any, path: Path) -> Iterator[None]:
    """`release` the engine if the block fails, and raise its own errors as `InputError`."""
    try:
        yield
    except BaseException as error:
        release(engine)
        if isinstance(error, engine.DSSException):
            raise InputError(f"{path}: {engine_message(error)}") from None
        raise


def each(engine: Any, kind: str, disabled_too: bool = False) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and give its full name."""
    engine.Basic.SetActiveClass(kind)
    more = engine.ActiveClass.First()
    while more:
        if kind in _WITH_INTERFACE:
            getattr(engine, f"{kind}s").Idx(more)
        if disabled_too or engine.CktElement.Enabled():
            yield engine.CktElement.Name()
        more = engine.ActiveClass.Next()


def classes(engine: Any, parent: str) -> list[str]:
    """The classes of delivery (``TPDClass``), conversion (``TPCClass``) or control elements."""
    found = []
    for kind in engine.Basic.Classes():
        engine.Basic.SetActiveClass(kind)
        if engine.ActiveClass.ActiveClassParent() == parent:
            found.append(kind)
    return found


def loads_and_units(engine: Any) -> Iterator[str]:
    """`each` load, generator, solar system and store."""
    for kind in "Load", *UNIT_CLASSES:
        yield from each(engine, kind)


def bus_bases(engine: Any) -> dict[str, float]:
    """The line-to-neutral base of each bus in kV; 0 where none is set."""
    bases = {}
    for position, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(position)
        bases[name] = engine.Bus.kVBase()
    return bases


@contextlib.contextmanager
def _staying_put(package: Any) -> Iterator[None]:
    """Make engines keep a folder of their own, not the process's. All engines share the switch."""
    with _SHARED_SWITCHES:
        before = package.Basic.AllowChangeDir()
        package.Basic.AllowChangeDir(False)
        try:
            yield
        finally:
            package.Basic.AllowChangeDir(before)


def _run(engine: Any, script: Script, path: Path, notes: list[str]) -> None:
    """Run the script so that its sources have the frequency that the circuit is solved at."""
    script.run(path)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{path}: defines no circuit; give the script that has 'New Circuit'")
    if _silent_sources(engine) and (frequency := script.late_frequency):
        script.run_again(path, frequency)
        notes.append(
            f"The base frequency of {frequency:g} Hz is set after 'New Circuit', which leaves "
            "OpenDSS without a voltage. It is taken as set before."
        )
    if silent := _silent_sources(engine):
        raise InputError(
            f"{path}: the source has {silent[0]:g} Hz and the circuit is solved at "
            f"{engine.Solution.Frequency():g} Hz, so it has no voltage; state the frequency once, "
            "with 'Set DefaultBaseFrequency' before 'New Circuit'"
        )


def _silent_sources(engine: Any) -> list[float]:
    """The frequencies of the sources in Hz, if none of them is that of the solution."""
    own = [engine.Vsources.Frequency() for _ in each(engine, "Vsource")]
    return [] if any(abs(hz - engine.Solution.Frequency()) < 1e-3 for hz in own) else own


def _settle(engine: Any, path: Path, notes: list[str]) -> None:
    solution = engine.Solution
    engine.Text.Command("makebuslist")
    check_size(engine.Circuit.NumNodes(), str(path))
    _complete_bases(engine, notes)
    solution.MaxIterations(max(solution.MaxIterations(), 1000))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 200))
    # Rounding in the solves of an ill-conditioned circuit can lie above the tighter tolerances.
    for tolerance in 1e-10, 1e-8, 1e-6, 1e-4:
        solution.Convergence(tolerance)
        try:
            solution.Solve()
        except engine.DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:
                raise
            raise InputError(
                f"{path}: the controls do not settle in {solution.MaxControlIterations()} rounds; "
                "is a band narrower than one step of its regulator or capacitor?"
            ) from None
        if solution.Converged():
            if tolerance > 1e-8:
                notes.append(f"OpenDSS solves this circuit only to a tolerance of {tolerance:g}.")
            return
    misfits = misrated(engine, loads_and_units(engine), solved=False)
    cause = describe_misfits(misfits) if misfits else "Is the load more than the feeder can carry?"
    raise InputError(
        f"{path}: OpenDSS finds no power flow, so the state of the circuit is unknown. {cause}"
    )


def _settle_at(engine: Any, path: Path, notes: list[str], share: float) -> None:
    """Let the controls settle at a share of the script's load, and hold them there."""
    if not 0 < share < math.inf:
        raise InputError(f"{path}: control_load must be a positive share of the load, not {share}")
    own = engine.Solution.LoadMult()
    engine.Solution.LoadMult(own * share)
    _settle(engine, path, [])
    engine.Text.Command("set controlmode=off")
    engine.Solution.LoadMult(own)
    _settle(engine, path, [])
    notes.append(f"Regulators and capacitors settle at {share:g} times the script's load.")


def _complete_bases(engine: Any, notes: list[str]) -> None:
    """Give buses without a voltage base the nearest rated voltage of a source or a winding."""
    given = bus_bases(engine)
    if all(given.values()):
        return
    rated = {kv * math.sqrt(3) for kv in given.values() if kv}
    for _ in each(engine, "Vsource"):
        single = engine.CktElement.NumPhases() == 1
        rated.add(engine.Vsources.BasekV() * (math.sqrt(3) if single else 1))
    for _ in each(engine, "Transformer"):
        single, width = engine.CktElement.NumPhases() == 1, engine.CktElement.NumConductors()
        nodes = engine.CktElement.NodeOrder()
        for winding in range(engine.Transformers.NumWindings()):
            engine.Transformers.Wdg(winding + 1)
            to_neutral = single and not {*nodes[winding * width :][:2]} <= {1, 2, 3}
            rated.add(engine.Transformers.kV() * (math.sqrt(3) if to_neutral else 1))
    engine.Settings.VoltageBases(sorted(rated))
    engine.Text.Command("calcvoltagebases")
    for name, kv in given.items():
        if kv:
            engine.Text.Command(f'setkvbase bus="{name}" kvln={kv!r}')
    missing = sum(not kv for kv in given.values())
    notes.append(
        f"The script sets no voltage base at {missing} of {len(given)} buses; each has the nearest "
        "rated voltage of a source or a transformer."
    )
