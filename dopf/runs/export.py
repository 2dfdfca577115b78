"""A run's policy in the forms that an engineer takes on to OpenDSS or to an inverter."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dopf.cases.case import Case
from dopf.devices import Dispatch, Inverters, Storage, members_of
from dopf.errors import InputError, listing, warn_of
from dopf.io.export import write_csv
from dopf.io.networks import network_path
from dopf.learn.archives import write_atomically
from dopf.policies.curves import Curves, curves_of
from dopf.policies.ieee1547 import IEEE1547
from dopf.policies.net_metering import nameplate
from dopf.policies.uncontrolled import own_choice
from dopf.sim.policy import Policy

_REPLAY = """\
Compile the circuit, redirect conditions.dss and this file, and run
  Set mode=yearly stepsize={seconds:g}s number={steps} hour=0 sec=0 maxcontroliter=2000
  Solve
The steps are those of the run's steps/{name}.csv, one after another."""


def export_policy(
    case: Case, name: str, policy: Policy, dispatch: Dispatch, out: Path
) -> list[Path]:
    """Write the files of docs/planning.md into a new or empty folder, and list them."""
    from dopf.io.opendss.export import Script, restate_circuit

    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out}: already exists, and is never overwritten; choose another --out")
    task, data, seconds = case.task, case.test, case.test.step or 3600.0
    devices, conditions = task.devices, data[:]
    replay = _REPLAY.format(seconds=seconds, steps=len(data), name=name)
    scripts = {"dispatch": Script(task.network, seconds, f"The set-points of {name}.\n{replay}")}
    for k, device in enumerate(devices.names):
        scripts["dispatch"].generator(device, devices.legs[k], dispatch.p[:, k], dispatch.q[:, k])
    if curves := curves_of(policy, task):
        script = Script(task.network, seconds, f"The inverter curves of {name}.\n{replay}")
        scripts["invcontrol"] = _with_curves(script, case, policy, curves, dispatch)
    if case.config.network.lower().endswith(".dss") or not task.network.balanced:
        heading = "The test data's loads, with taps and capacitors where dopf holds them."
        scripts["conditions"] = Script(task.network, seconds, heading)
        source = network_path(case.config.network), case.config.control_load
        restate_circuit(scripts["conditions"], *source, conditions.load_p, conditions.load_q)

    written = [out / f"{stem}.dss" for stem in scripts]
    for path, script in zip(written, scripts.values(), strict=True):
        write_atomically(path, script.text)
    if curves:
        written.append(out / "curves.csv")
        write_atomically(written[-1], lambda path: write_csv(_curve_table(case, curves), path))
    return written


def _with_curves(
    script: Any, case: Case, policy: Policy, curves: dict[int, Curves], dispatch: Dispatch
) -> Any:
    """Inverters follow their curves. All other power, a battery's included, is replayed."""
    task, devices = case.task, case.task.devices
    plants, rating = nameplate(task, Inverters)[0], nameplate(task, Inverters | Storage)[1]
    s_max = np.asarray(rating.s_max)
    free = np.asarray(own_choice(task, case.test[:]).p)
    circles, unlike = np.zeros(devices.size, bool), np.zeros(devices.size, bool)
    for group, rows, *_ in members_of(devices, case.test[0]):
        if isinstance(group, Inverters | Storage):
            own = group.rating
            circles[rows] = own.s_max is not None and np.isfinite(own.s_max)
            unlike[rows] = own.cuts is not None or (plants[rows] & (own.p_min != 0))
            unlike[rows] |= group.initial_state() is not None and plants[rows]
    at_circle = circles & (np.hypot(dispatch.p, dispatch.q) > (1 - 1e-6) * s_max).any(axis=0)
    unlike |= at_circle & ~(plants & isinstance(policy, IEEE1547)) & (dispatch.q != 0).any(axis=0)
    if unlike.any():
        names = listing([devices.names[k] for k in np.flatnonzero(unlike)])
        warn_of(
            [
                f"invcontrol.dss: {names} may answer otherwise in OpenDSS, which gives reactive "
                "power priority at the kVA limit, and knows no least output, ramp or power factor"
            ]
        )
    for k, (name, legs) in enumerate(zip(devices.names, devices.legs, strict=True)):
        p, q = dispatch.p[:, k], dispatch.q[:, k]
        if k not in curves or not plants[k]:
            script.generator(name, legs, p, q * (k not in curves))
        if k in curves and (plants[k] or curves[k].volt_var[:, 1].any()):
            watts, reach = float(rating.p_max[k]), np.abs(curves[k].volt_var[:, 1]).max()
            size = float(s_max[k]) if circles[k] else 1.01 * float(np.hypot(watts, reach))
            output, volt_watt = (free[:, k], curves[k].volt_watt) if plants[k] else (0 * p, None)
            script.inverter(name, legs, output, (watts, size), curves[k].volt_var, volt_watt)
    return script


def _curve_table(case: Case, curves: dict[int, Curves]) -> pd.DataFrame:
    task, rows = case.task, []
    rating: Any = nameplate(task, Inverters | Storage)[1]
    for k, own in curves.items():
        device = task.devices.names[k], task.network.bus_names[task.devices.node[k]]
        for curve, points, base in [
            ("volt-var", own.volt_var, float(rating.s_max[k])),
            ("volt-watt", own.volt_watt, float(rating.p_max[k])),
        ]:
            for voltage, power in () if points is None else points:
                rows.append((*device, curve, voltage, 1e3 * power, power / base if base else 0.0))
    columns = ["device", "bus", "curve", "voltage_pu", "kvar_or_kw", "share_of_rating"]
    return pd.DataFrame(rows, columns=columns)
