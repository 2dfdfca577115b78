"""OpenDSS scripts for the tests, and OpenDSS's own answers to them."""

import numpy as np
import opendssdirect

FEEDER = """\
New Circuit.small basekv=12.47 bus1=top mvasc3=200 mvasc1=180
New Line.main bus1=top bus2=end r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2
New Load.house bus1=end.1 phases=1 kv=7.2 kw=300 kvar=100
"""
BASES = "Set VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"

#: One of every element that is modelled.
EVERYTHING = f"""\
New Circuit.all basekv=12.47 bus1=top pu=1.02 angle=15 mvasc3=200 mvasc1=180
New Vsource.second bus1=far basekv=12.47 pu=0.99 angle=13 mvasc3=8 mvasc1=7
New Transformer.reg phases=1 buses=[top.1 out.1] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
New Reactor.jumper phases=2 bus1=top.2.3 bus2=out.2.3 r=0.01 x=0.02 normamps=250
New Line.one bus1=out bus2=mid r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=3 normamps=300
New Line.two bus1=mid bus2=far r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=3
New Line.loop bus1=out bus2=far switch=yes
Open Line.loop 2
New Line.spur bus1=mid.3.1 bus2=spur.3.1 phases=2 r1=0.5 x1=0.5 length=1
New Capacitor.bank bus1=far kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=line.two type=voltage ptratio=60 on=100 off=105
New Capacitor.delta bus1=mid kv=12.47 kvar=150 conn=delta
New Fault.leak bus1=spur.3 phases=1 r=5000
New Transformer.dy buses=[mid shop.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]
~ normhkva=600
New Reactor.earth phases=1 bus1=shop.4 r=0.5 x=0
New Transformer.dd buses=[far mill] conns=[delta delta] kvs=[12.47 4.16] kvas=[900 900]
New Transformer.pole phases=1 windings=3 buses=[spur.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2
New AutoTrans.auto buses=[far low] conns=[s w] kvs=[12.47 4.16] kvas=[1000 1000] xhx=3
New Load.power bus1=mid kv=12.47 kw=900 pf=0.9
New Load.impedance bus1=shop.1.4 phases=1 kv=0.277 kw=60 kvar=20 model=2
New Load.motor bus1=mill kv=4.16 kw=400 kvar=200 model=3 conn=delta
New Load.cvr bus1=spur.3.1 phases=1 kv=12.47 kw=200 kvar=50 model=4 conn=delta cvrwatts=0.7
New Load.current bus1=home.1.2 phases=1 kv=0.24 kw=20 kvar=5 model=5
New Load.fixed bus1=low kv=4.16 kw=200 kvar=90 model=6 status=fixed
New Load.reactance bus1=far.2.3 phases=2 kv=12.47 kw=100 kvar=70 model=7
New Load.zip bus1=mid.2 phases=1 kv=7.2 kw=150 kvar=60 model=8 zipv=[.2 .3 .5 .6 .3 .1 .7]
New Load.open bus1=far conn=delta phases=2 kv=12.47 kw=90 kvar=10
New Load.star bus1=low.1.2.3.4 kv=4.16 kw=30 kvar=10 model=2
New Load.sagging bus1=mid.3 phases=1 kv=8.3 kw=100 kvar=30
New Load.off bus1=mid kv=12.47 kw=5000 enabled=no
New Generator.diesel bus1=mid kv=12.47 kw=300 kvar=60
New Generator.wind bus1=mill kv=4.16 kw=150 pf=1 conn=delta model=7
New PVSystem.roof bus1=home.1.2 phases=1 kv=0.24 pmpp=6 kva=7
New PVSystem.farm bus1=far.1 phases=1 kv=7.2 pmpp=200 kva=250 pf=0.95
New Storage.battery bus1=low kv=4.16 kwrated=90 kva=90 %stored=50 state=charging
New Monitor.watch line.one
Set LoadMult=0.9
{BASES}"""


def solved_by_opendss(path, network):
    """The complex voltages in p.u. that a plain, tight OpenDSS run gives at a network's nodes."""
    before = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        engine = opendssdirect.NewContext()
        engine.Text.Command(f'compile "{path}"')
    finally:
        opendssdirect.Basic.AllowChangeDir(before)
    engine.Text.Command("set tolerance=1e-10 maxiterations=1000 maxcontroliter=200")
    engine.Solution.Solve()
    assert engine.Solution.Converged()
    assert tuple(engine.Circuit.AllNodeNames()) == network.node_names
    angle = np.angle(np.array(engine.Circuit.AllBusVolts()).view(complex))
    return np.array(engine.Circuit.AllBusMagPu()) * np.exp(1j * angle)


def phasors(flow):
    assert flow.converged
    return np.asarray(flow.vm) * np.exp(1j * np.deg2rad(np.asarray(flow.va)))
