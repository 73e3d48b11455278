"""Seeded unbalanced feeders as OpenDSS scripts, and the engine's own word on them."""
# ruff: noqa: E501  (An OpenDSS command reads best on one line.)

import itertools

import numpy as np
from dss import DSS

HEAD = """clear
new circuit.random bus1=b0 basekv=12.47 pu={pu} r1=0.1 x1=0.5 r0=0.2 x0=1
new linecode.c3 nphases=3 units=km rmatrix=[.4|.1 .42|.09 .11 .41] xmatrix=[.7|.3 .7|.25 .24 .7] cmatrix=[90|-30 99|-12 -19 90]
new linecode.c2 nphases=2 units=km rmatrix=[.6|.12 .62] xmatrix=[.8|.3 .8] cmatrix=[8|-2 8]
new linecode.c1 nphases=1 units=km rmatrix=[.8] xmatrix=[.85] cmatrix=[7]"""


def random_feeder(seed):
    """The script, and the names of its switches with whether each is open."""
    rng = np.random.default_rng(seed)
    lines, phases, switches = [HEAD.format(pu=rng.uniform(0.97, 1.05))], [[1, 2, 3]], {}

    def connect(name, one, other, own, is_switch):
        nodes = "".join(f".{phase}" for phase in own)
        kind = (
            "switch=yes"
            if is_switch
            else f"linecode=c{len(own)} length={rng.uniform(0.5, 3)} units=km"
        )
        lines.append(
            f"new line.{name} phases={len(own)} bus1=b{one}{nodes} bus2=b{other}{nodes} {kind}"
        )

    for bus in range(1, 10):
        parent = int(rng.integers(max(bus - 3, 0), bus))
        own = (
            phases[parent]
            if rng.random() < 0.8
            else sorted(rng.permutation(phases[parent])[: rng.integers(1, 3)])
        )
        phases.append(own)
        if len(own) == 3 and rng.random() < 0.15:
            lines += _regulator(bus, parent)
        else:
            connect(f"l{bus}", parent, bus, own, is_switch := bool(parent and rng.random() < 0.5))
            switches |= {f"l{bus}": False} if is_switch else {}
        lines += _plant(rng, bus, own)
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(1, 10), 2)
        if {*phases[a]} & {*phases[b]} and b > a + 3
    ]
    for number, (one, other) in enumerate(rng.permutation(pairs)[:2]):
        connect(f"t{number}", one, other, sorted({*phases[one]} & {*phases[other]}), False)
        lines.append(
            str(
                rng.choice(
                    [
                        f"open line.t{number} 1",
                        f"open line.t{number} 2",
                        f"edit line.t{number} enabled=no",
                    ]
                )
            )
        )
        switches[f"t{number}"] = True
    return "\n".join(
        [*lines, "set voltagebases=[12.47 0.48 0.208]", "calcvoltagebases", ""]
    ), switches


def _regulator(bus, parent):
    for phase in (1, 2, 3):
        yield f"new transformer.r{bus}{phase} phases=1 buses=[b{parent}.{phase} b{bus}.{phase}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.5"
        yield f"new regcontrol.r{bus}{phase} transformer=r{bus}{phase} winding=2 vreg=122 band=2 ptratio=60"


def _load(rng, name, connection, kw):
    law = f"model={rng.choice([1, 2, 3, 4, 5, 8])} zipv=[.3 .2 .5 .5 .1 .4 .6] vminpu={rng.choice([0.85, 0.99])}"
    return f"new load.{name} {connection} kw={kw * rng.uniform(0.2, 1)} pf=0.9 {law} vmaxpu={rng.choice([1.01, 1.2])}"


def _plant(rng, bus, own):
    phase, all_nodes = rng.choice(own), "".join(f".{one}" for one in own)
    yield _load(rng, f"y{bus}", f"bus1=b{bus}.{phase} phases=1 kv=7.2", 300)
    if len(own) > 1:
        yield _load(
            rng,
            f"d{bus}",
            f"bus1=b{bus}{all_nodes} phases={3 if len(own) == 3 else 1} kv=12.47 conn=delta",
            400,
        )
    match rng.integers(8):
        case 0:
            yield f"new transformer.c{bus} phases=1 windings=3 buses=[b{bus}.{phase} x{bus}.1.0 x{bus}.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %noloadloss=.3"
            yield _load(rng, f"x{bus}", f"bus1=x{bus}.1.2 phases=1 kv=0.24", 30)
        case 1 | 2 if len(own) == 3:
            conns = rng.choice(["delta wye", "wye wye", "delta delta", "wye delta"])
            yield f"new transformer.p{bus} buses=[b{bus} x{bus}] conns=[{conns}] kvs=[12.47 .48] kvas=[500 500] xhl=5 %imag=1"
            yield _load(rng, f"x{bus}", f"bus1=x{bus} phases=3 kv=0.48 conn=delta", 300)
        case 3:
            yield f"new capacitor.c{bus} bus1=b{bus}.{phase} phases=1 kv=7.2 kvar=100"
        case 4:
            yield f"new reactor.k{bus} bus1=b{bus}.{phase} phases=1 kv=7.2 kvar=50 rp=90000"
        case 5:
            yield f"new generator.g{bus} bus1=b{bus}{all_nodes} phases={len(own)} kv={7.2 if len(own) == 1 else 12.47} kw=300 pf=0.95"
        case 6:
            yield f"new pvsystem.v{bus} bus1=b{bus}.{phase} phases=1 kv=7.2 kva=200 pmpp=150"
        case 7:
            yield f"new storage.s{bus} bus1=b{bus}.{phase} phases=1 kv=7.2 kwrated=80 kva=80 state=discharging"


def engine_after(path):
    """The engine, once it has run a script by itself and solved it with its controls."""
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.Text.Command = f'redirect "{path}"'
    circuit = engine.ActiveCircuit
    circuit.Solution.Tolerance, circuit.Solution.MaxIterations = 1e-7, 500
    circuit.Solution.MaxControlIterations = 100
    circuit.Solution.SolveSnap()
    return engine


def engine_on(path, commands=(), controls="off"):
    """Loss in kW and each node's per-unit voltage, by default with the controls held."""
    engine = engine_after(path)
    circuit = engine.ActiveCircuit
    for command in (f"set controlmode={controls}", *commands):
        engine.Text.Command = command
    circuit.Solution.SolveSnap()
    if not circuit.Solution.Converged:
        return None, {}
    return circuit.Losses[0] / 1000, dict(
        zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
    )


def commands_for(switches, opened):
    for name, was_open in switches.items():
        if was_open and name not in opened:
            yield from (f"enable line.{name}", f"close line.{name} 1", f"close line.{name} 2")
        elif name in opened and not was_open:
            yield from (f"open line.{name} 1", f"open line.{name} 2")
