"""A unit counts wherever the file states it."""

import numpy as np
import pandas as pd
import pytest

from dopf.errors import InputError

A, B = "2024-07-15 01:00", "2024-07-15 01:15"


@pytest.mark.parametrize(
    "text",
    [
        f"time,p_18,unit\n{A},90,kW\n{B},80,kW\n",
        f"Zeit;Maßeinheit;p_18\n{A};KW;90,0\n{B};KW;80,0\n",
        f"time,p_18,unit\n{A},90,kW (mean)\n{B},80,kW (mean)\n",
        f"time,p_18,x\n{A},90,kW\n{B},80000,W\n",
        f"time;bus;p;Unité\n{A};18;90;kW\n{A};7;1;MW\n{B};18;80;kW\n{B};7;1;MW\n",
        f"time,name,value,uom\n{A},p_18,90,kW\n{A},pv,1,%\n{B},p_18,80,kW\n{B},pv,1,%\n",
        f"time,p_18,Einheit,t,Einheit\n{A},90,kW,20,°C\n{B},80,kW,21,°C\n",
        f"Meter export\nUnit,kW\n\ntime,p_18\n{A},90\n{B},80\n",
        f"Lastgang 2024, alle Werte in kW\nAnschluss: 0,2 MW\ntime;p_18\n{A};90\n{B};80\n",
        f"Curva di carico (valori espressi in kW)\nData;p_18\n{A};90\n{B};80\n",
        f"time,p_18\n{A},90\n{B},80\nTotal (MWh),0.04\n\nAll values in kW\n",
        f"time,p_18 [kW],unit\n{A},90,G1\n{B},80,G1\n",
        f"Plant (rated 100 kW)\ntime,p_18\n{A},0.09\n{B},0.08\nPeak: 90 kW\n",
        f"# Vermogen [kW]\ntime,p_18\n{A},90\n{B},80\n",
        f"Load (kW) 2024\ntime,p_18\n{A},90\n{B},80\n",
        f"Unidad de medida: W\ntime,p_18\n{A},90000\n{B},80000\n",
        f"PRM;Début;Unité;Pas\n123;15/07/2024;W;15\nHorodate;p_18\n{A};90000\n{B};80000\n",
        f"Enhet;MW;kW\ntime;p_7;p_18\n{A};1;90\n{B};1;80\n",
        f"time;p_7;p_18\nEenheid;MW;kW\n{A};1;90\n{B};1;80\n",
        f"P in kW, Q in kvar\ntime,q_18,p_18\n{A},1,90\n{B},1,80\n",
        f"Values in W\ntime,p_18 [kW]\n{A},90\n{B},80\n",
        f"time,p_18\n{A},90\n{B},80\n\np_18: Active power (kW)\n",
        f"time,p_18 in kW\n{A},90\n{B},80\n",
        f"time,p_18 [kWh]\n{A},22.5\n{B},20\n",
        f"time,p_18_wh\n{A},22500\n{B},20000\n",
        f"time,p_18,unit\n{A},22.5,kWh\n{B},20,kWh\n",
        f"time,bus,P [kWh]\n{A},18,22.5\n{A},7,1\n{B},18,20\n{B},7,1\n",
        f"Unit: kW\nname,{A},{B}\np_18,90,80\np_7,1,1\n",
        f"Peak (kW): 90\nRating,100 kW\ntime,p_18\n{A},0.09\n{B},0.08\n",
    ],
)
def test_loads_come_in_megawatts(read, text):
    frame = read(text)
    np.testing.assert_allclose(frame["p_18"], [0.09, 0.08], rtol=1e-15)
    assert frame.attrs["units"]["p_18"] == "MW"


@pytest.mark.parametrize("hours", [2, 3])
def test_energy_is_divided_by_its_own_step(read, hours):
    minutes = [0, 60, 120, 180, 195, 210, 225, 240, 300, 315][3 - hours :]
    times = pd.Timestamp(A) + pd.to_timedelta(minutes, unit="min")
    energy = pd.Series([4.0] * hours + [1.0] * 7, times.rename("time"), name="q_2 [Mvarh]")
    frame = read(energy.to_csv())
    assert frame["q_2"].tolist() == [4] * len(minutes)
    assert frame.attrs["units"] == {"q_2": "Mvar"}


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Day-ahead Price [EUR/MWh]", "EUR/MWh"),
        ("Deutschland/Luxemburg [€/MWh] Originalauflösungen", "EUR/MWh"),
        ("price_eur_mwh", "EUR/MWh"),
        ("LBMP ($/MWHr)", "$/MWh"),
        ("Preis in ct/kWh", "ct/kWh"),
        ("co2_g_per_kwh", "g/kWh"),
        ("KWH/hh (per half hour)", "kWh"),
        ("Energiemenge in kWh", "kWh"),
        ("Verbrauch/kWh", "kWh"),
        ("energy(kWh/hh)", "kWh"),
        ("Flow (MWh/h)", "MW"),
        ("Global [W/m^2]", "W/m2"),
        ("ghi_w_m2", "W/m2"),
        ("pv_w", "W"),
        ("Gas [Nm3]", "Nm3"),
        ("G(h)", None),
        ("price_mwh", None),
        ("phase A", None),
        ("Load (2)", None),
    ],
)
def test_units_in_names(read, name, unit):
    frame = read(f"time;{name}\n{A};1\n{B};2\n")
    assert frame[name].tolist() == [1, 2]
    assert frame.attrs["units"].get(name) == unit


@pytest.mark.parametrize(
    ("text", "units"),
    [
        (f"time,a,b\n,kWh,€/MWh\n{A},1,2\n", {"a": "kWh", "b": "EUR/MWh"}),
        (f"time,in,out,temp,unit\n{A},1,2,3,KWH\n", {"in": "kWh", "out": "kWh"}),
        (f"Values in kWh\ntime,use,price,flag\n{A},1,2,0\n", {"use": "kWh"}),
        (f"time,q,x,unit\n{A},a,1,kWh\n{A},b,1,V\n{B},a,1,kWh\n", {"a": "kWh", "b": "V"}),
        (f"time,unit,x [MW]\n{A},G1,1\n{A},G2,1\n{B},G1,1\n", {"G1": "MW", "G2": "MW"}),
        (f"time,LMP_TYPE,MW\n{A},LMP,1\n{A},MCC,1\n{B},LMP,1\n", {}),
        (f"time,x,status\n{A},1,W\n{B},1,A\n", {}),
        (f"time,share (%)\n{A},50%\n", {"share (%)": "1"}),
    ],
)
def test_the_units_of_other_columns(read, text, units):
    assert read(text).attrs["units"] == units


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p_2 [kWh]\n1\n2\n", "holds energy, and without two times"),
        (f"time,p_2,unit\n{A},1,kVA\n", "'p_2' is in kVA"),
        (f"time,p_2,unit\n{A},1,kW\n{B},1,kWh\n", "line 3, column 'unit': kWh follows kW"),
        (f"time,bus,p,unit\n{A},1,1,kW\n{A},2,1,PS\n", "line 3, column 'unit': 'PS' is no unit"),
        (f"time,p_2,unit\n{A},1,hp\n", r"line 2, column 'unit': 'hp' is no unit.*p_2 \[kW\]"),
        (f"Feeder in MW, homes in kW\ntime,p_2\n{A},1\n", "the title names the units MW, kW"),
    ],
)
def test_unclear_units_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
