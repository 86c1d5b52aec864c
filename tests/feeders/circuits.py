"""Small feeders of our own, one for each way of connecting things."""

HEAD = """\
clear
new circuit.small basekv=11 pu=1.02 angle=10 bus1=grid mvasc3=150 mvasc1=120
new linecode.three nphases=3 units=km
~ rmatrix=[0.31 | 0.09 0.33 | 0.08 0.10 0.32] xmatrix=[0.71 | 0.33 0.69 | 0.27 0.30 0.72]
~ cmatrix=[9.5 | -2.9 10.1 | -1.2 -2.1 9.2]
new linecode.two nphases=2 units=km rmatrix=[0.8 | 0.12 0.82] xmatrix=[0.85 | 0.3 0.84]
new linecode.one nphases=1 units=km rmatrix=[0.83] xmatrix=[0.86]
new linecode.four nphases=4 units=km cmatrix=[0 | 0 0 | 0 0 0 | 0 0 0 0]
~ rmatrix=[0.26 | 0.05 0.26 | 0.05 0.05 0.26 | 0.05 0.05 0.05 0.37]
~ xmatrix=[0.75 | 0.66 0.75 | 0.64 0.66 0.75 | 0.66 0.64 0.66 0.77]
new line.trunk bus1=grid bus2=mid linecode=three length=2.5 units=km
new load.farm bus1=mid.2 phases=1 kv=6.35 kw=310 kvar=95
"""
TAIL = "set voltagebases=[11, 6.6, 0.4, 0.208]\ncalcvoltagebases\n"

CABLE = "new line.cable bus1=low bus2=end linecode=three length=90 units=m\n"
WYE_LOADS = """\
new load.a bus1=end.1{0} phases=1 kv=0.23 kw=41 kvar=12
new load.b bus1=end.2{0} phases=1 kv=0.23 kw=22 kvar=9 model=2
new load.c bus1=end.3{0} phases=1 kv=0.23 kw=30 kvar=4 model=5
"""
DELTA_LOADS = """\
new load.ab bus1=end.1.2 phases=1 conn=delta kv=0.4 kw=41 kvar=12
new load.abc bus1=end conn=delta kv=0.4 kw=50 kvar=21
"""
TO_WYE, TO_DELTA = CABLE + WYE_LOADS.format(""), CABLE + DELTA_LOADS
FOUR_WIRES = """\
new line.cable bus1=low.1.2.3.4 bus2=end.1.2.3.4 linecode=four length=90 units=m
""" + WYE_LOADS.format(".4")


def bank(connections, high="mid", low="low", more=""):
    return (
        f"new transformer.bank buses=[{high} {low}] conns=[{connections}] kvs=[11 0.4] "
        f"kvas=[400 400] xhl=4.5 %loadloss=1.1 {more}\n"
    )


def single(name, high, low, kvs, more="kvas=[100 100] xhl=3"):
    return f"new transformer.{name} phases=1 buses=[{high} {low}] kvs=[{kvs}] {more}\n"


def regulator(name, high, low, kv):
    size = "kvas=[3000 3000] xhl=0.002 %loadloss=0.0001"
    control = f"new regcontrol.{name} transformer={name} winding=2 vreg=125 ptratio={kv / 0.12}\n"
    return single(name, high, low, f"{kv} {kv}", size) + control


CIRCUITS = {
    "laterals": """\
new line.pair bus1=mid.3.1 bus2=fork.3.1 linecode=two length=0.7 units=km
new line.spur bus1=fork.3 bus2=hut.3 linecode=one length=400 units=m
new load.hut bus1=hut.3 phases=1 kv=6.35 kw=120 kvar=50
new load.fork bus1=fork.1.3 phases=1 conn=delta kv=11 kw=200 kvar=60
new pvsystem.roof bus1=fork.1 phases=1 kv=6.35 kva=90 pmpp=80
""",
    "wye-wye": bank("wye wye") + TO_WYE,
    "delta-wye": bank("delta wye", more="%imag=1 %noloadloss=0.2") + TO_WYE,
    "delta-wye, leading": bank("delta wye", more="leadlag=lead taps=[1.025 1]") + TO_WYE,
    "delta-delta": bank("delta delta") + TO_DELTA,
    "delta-delta, unloaded": bank("delta delta"),
    "delta-delta, loads to ground": bank("delta delta") + TO_WYE,
    "wye-delta": bank("wye delta") + TO_DELTA,
    "floating wye-delta": bank("wye delta", high="mid.1.2.3.4") + TO_DELTA,
    "delta-floating wye": bank("delta wye", low="low.1.2.3.4") + FOUR_WIRES,
    "floating wye-floating wye": bank("wye wye", "mid.1.2.3.4", "low.1.2.3.4") + TO_DELTA,
    "floating wye-wye": bank("wye wye", high="mid.1.2.3.4") + TO_DELTA,
    "open wye-open delta": single("lead", "mid.1", "low.1.2", "6.35 0.4")
    + single("lag", "mid.2", "low.2.3", "6.35 0.4")
    + TO_DELTA,
    "four-wire delta": "new transformer.light phases=1 windings=3 kvs=[11 0.2 0.2] "
    "buses=[mid.1.2 low.1.0 low.0.2] kvas=[150 150 150] xhl=2 xht=2 xlt=1.4\n"
    + single("power", "mid.2.3", "low.2.3", "11 0.4")
    + TO_DELTA,
    "neutral": bank("delta wye", low="low.1.2.3.4")
    + "new reactor.rod bus1=low.4 phases=1 r=2 x=0\n"
    + "new reactor.stake bus1=end.4 phases=1 r=15 x=0\n"
    + FOUR_WIRES,
    "centre tap": """\
new transformer.pole phases=1 windings=3 buses=[mid.3 low.1.0 low.0.2] kvs=[6.35 0.12 0.12]
~ kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=0.5
new line.drop bus1=low.1.2 bus2=home.1.2 linecode=two length=20 units=m
new load.lamp bus1=home.1 phases=1 kv=0.12 kw=2.2 kvar=0.5
new load.oven bus1=home.1.2 phases=1 kv=0.24 kw=6 kvar=1
""",
    "three windings": """\
new transformer.bank windings=3 buses=[mid low aux] conns=[wye wye delta] kvs=[11 0.4 0.4]
~ kvas=[400 400 100] xhl=4.5 xht=7 xlt=3
new load.aux bus1=aux conn=delta kv=0.4 kw=20 kvar=5
"""
    + TO_WYE,
    "autotransformer": """\
new autotrans.t phases=3 windings=2 xhx=6 buses=[mid low] conns=[s w] kvs=[11 6.6] kvas=[900 900]
new load.low bus1=low kv=6.6 kw=400 kvar=100
""",
    "regulators": "".join(regulator(f"r{k}", f"mid.{k}", f"up.{k}", 6.35) for k in (1, 2, 3))
    + "new line.on bus1=up bus2=far linecode=three length=3 units=km\n"
    + "new load.town bus1=far kv=11 kw=1500 kvar=600\n",
    "open-delta regulators": bank("delta delta")
    + regulator("ab", "low.1.2", "up.1.2", 0.4)
    + regulator("cb", "low.3.2", "up.3.2", 0.4)
    + "new line.jumper bus1=low.2 bus2=up.2 phases=1 r1=1e-5 r0=1e-5 x1=0 x0=0 c1=0 c0=0\n"
    + TO_DELTA.replace("bus1=low", "bus1=up"),
    "capacitors": """\
new capacitor.wye bus1=mid kv=11 kvar=300
new capacitor.delta bus1=mid conn=delta kv=11 kvar=150
new capacitor.floating bus1=mid bus2=mid.4.4.4 kv=11 kvar=90
new capacitor.off bus1=mid.1 phases=1 kv=6.35 kvar=50 states=[0]
""",
    "switches": """\
new line.closed bus1=mid bus2=east switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0
new line.loop bus1=grid bus2=west linecode=three length=4 units=km
new line.tie bus1=east bus2=west switch=yes
new line.spare bus1=mid bus2=west linecode=three length=1 units=km enabled=no
new line.stub bus1=west bus2=dark switch=yes
new line.charged bus1=mid bus2=west linecode=three length=3 units=km
new load.east bus1=east.1 phases=1 kv=6.35 kw=400 kvar=100
new load.west bus1=west kv=11 kw=700 kvar=200
open line.tie 1
open line.stub 2
open line.charged 2
""",
    "open conductor": """\
new line.fused bus1=mid bus2=next linecode=three length=1 units=km
new line.last bus1=next bus2=far linecode=three length=1 units=km
new load.far bus1=far kv=11 kw=300 kvar=100
open line.fused 1 2
""",
    "two sources": """\
new vsource.other bus1=far basekv=11 pu=1.01 angle=9 mvasc3=60 mvasc1=50
new line.on bus1=mid bus2=far linecode=three length=3 units=km
""",
}


def write(folder, name):
    path = folder / "master.dss"
    path.write_text(HEAD + CIRCUITS[name] + TAIL)
    return path
