"""A meshed four-bus test bed, with a tap, line charging, a shunt, and processes of its own."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import dopf

BASE, SLACK, LOW, HIGH, SHUNT = 10.0, 1.02, 0.95, 1.05, 0.02 + 0.1j
#: from, to, r, x, charging, MVA, tap
LINES = [
    (1, 2, 0.02, 0.03, 0.004, 4.0, 0.99),
    (2, 3, 0.05, 0.04, 0.002, 5.0, 1.0),
    (3, 4, 0.06, 0.04, 0.0, 5.0, 1.0),
    (2, 4, 0.08, 0.05, 0.0, 0.0, 1.0),
]
SIGNALS, FEES = [[-0.5, 0.5], [0.2, 0.1, -0.3]], [0.4, 0.3]
PRICES = 30.0 + np.arange(24)
_BRANCHES = "".join(
    f"{m} {n} {r} {x} {b} {mva} 0 0 {tap} 0 1 -360 360;\n" for m, n, r, x, b, mva, tap in LINES
)
_MIXTURE = "component,weight,mean_0,mean_1,cov_0_0,cov_0_1,cov_1_0,cov_1_1\n"
FILES = {
    "network.m": f"""function mpc = four
mpc.version = '2';
mpc.baseMVA = {BASE};
mpc.bus = [
1 3 0 0 0 0 1 1 0 11 1 {HIGH} {LOW};
2 1 0 0 {SHUNT.real} {SHUNT.imag} 1 1 0 11 1 {HIGH} {LOW};
3 1 0 0 0 0 1 1 0 11 1 {HIGH} {LOW};
4 1 0 0 0 0 1 1 0 11 1 {HIGH} {LOW};
];
mpc.gen = [1 0 0 99 -99 {SLACK} 10 1 99 -99];
mpc.branch = [
{_BRANCHES}];
""",
    "devices.csv": """\
device,kind,bus,q_over_p,load_scale,curtailable,wind_rated_MW,pv_MW_per_Wm2,\
Pmin_MW,Pmax_MW,Qmin_MVAr,Qmax_MVAr,Pc1,Pc2,Qc1min,Qc1max,Qc2min,Qc2max
1,load,3,0.3,2.0,,,,,,,,,,,,,
2,load,4,0.2,1.5,,,,,,,,,,,,,
3,pv,4,0.1,,0,,0.001,,0.5,,,,,,,,
4,wind,3,,,1,8,,0,8,-2,2,3,8,-2,2,-0.5,0.5
""",
    "flex_services.csv": "service,device,bus,activation_cost,n_steps,lowest_flex_level\n"
    f"0,1,3,{FEES[0]},2,low\n1,2,4,{FEES[1]},3,medium\n",
    "flex_signals.csv": "service,step,dP_MW\n"
    + "".join(f"{k},{t},{x}\n" for k, row in enumerate(SIGNALS) for t, x in enumerate(row)),
    "curtailment_price.csv": "hour,price_per_MWh\n"
    + "".join(f"{hour},{price}\n" for hour, price in enumerate(PRICES)),
    "wind_power_curve.csv": "wind_speed_m_s,fraction_of_rated\n2,0\n12,1\n25,1\n",
    "processes/seasonal.csv": "quarter,wind_mean_m_s,wind_std_m_s,load_mean_kW,load_std_kW,"
    "sun_mean_W_m2,sun_std_W_m2\n"
    + "".join(f"{quarter},9,2,{100 + quarter / 2},20,300,-50\n" for quarter in range(96)),
    "processes/gmm_wind.csv": _MIXTURE + "0,1,0,0,1,0.95,0.95,1\n",
    "processes/gmm_sun.csv": _MIXTURE + "0,1,0,0,1,0.5,0.5,1\n",
    "processes/gmm_load.csv": _MIXTURE + "0,0.3,-1,-1,1,0.9,0.9,1\n1,0.7,0.5,0.5,0.5,0.3,0.3,0.5\n",
}
SMALL = {"runs.count": 2, "runs.steps": 8}


def write(folder, **changes):
    """The bed's files. A change is (old, new) for the file of that stem."""
    for name, text in FILES.items():
        old, new = changes.get(Path(name).stem, ("", ""))
        assert old in text
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(old, new) if old else text)
    return folder


@functools.cache
def case():
    with tempfile.TemporaryDirectory() as home:
        return dopf.load_case("anm", {"network": write(Path(home) / "four")} | SMALL)


def two_ports(shunts=True):
    """Per line: its ends, its rating in p.u., and the matrix from their voltages to currents."""
    for m, n, r, x, b, mva, tap in LINES:
        y, end = 1 / (r + 1j * x), 0.5j * b * shunts
        matrix = np.array([[(y + end) / tap**2, -y / tap], [-y / tap, y + end]])
        yield [m - 1, n - 1], mva / BASE or np.inf, matrix


def admittance(shunts=True):
    matrix = np.diag([0, SHUNT / BASE * shunts, 0, 0])
    for ends, _, block in two_ports(shunts):
        matrix[np.ix_(ends, ends)] += block
    return matrix
