"""Seeded feeders that test the rules of radiality, and the engine's word on every switch state.

The truth here traces conductors in the generator's own lists, and shares no code with the reader.
"""

import itertools

import networkx as nx
import numpy as np

from tests.truth.feeders import engine_on

HEAD = """clear
new circuit.wired bus1=b0 basekv=12.47 pu=1.0 mvasc3=900 mvasc1=900"""
BUSES = 6


class Feeder:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.lines, self.sources, self.loaded = [HEAD], [("b0", p) for p in (1, 2, 3)], set()
        self.wires, self.switches, self.kinds = {}, {}, set()
        self.has_neutral = rng.random() < 0.3
        for bus in range(1, BUSES):
            self.connect(f"b{rng.integers(max(bus - 2, 0), bus)}", f"b{bus}")
            self.add_loads(f"b{bus}")
        for _ in range(2):
            self.add_tie(*(f"b{bus}" for bus in rng.permutation(BUSES)[:2]))
        self.add_oddity()

    def script(self):
        return "\n".join([*self.lines, "set voltagebases=[12.47]", "calcvoltagebases", ""])

    def line(self, one, other, phases, *, switch=False, is_open=False):
        name, ends = f"l{len(self.lines)}", "".join(f".{phase}" for phase in phases)
        ohms = f"r1=0.4 x1=0.4 r0=0.7 x0=1 c1=0 c0=0 length={self.rng.uniform(0.3, 4):.3f}"
        self.lines.append(
            f"new line.{name} phases={len(phases)} bus1={one}{ends} bus2={other}{ends} "
            f"{'switch=yes' * switch} {ohms}"
        )
        self.lines += [f"open line.{name} {self.rng.integers(1, 3)}"] * is_open
        self.wires[name] = [((one, phase), (other, phase)) for phase in phases if phase < 4]
        self.switches |= {name: is_open} if switch or is_open else {}
        return name

    def connect(self, one, other):
        kind = self.rng.choice(["line", "switch", "poles", "paths"], p=[0.35, 0.4, 0.15, 0.1])
        kind = kind if len(self.switches) < 4 else "line"
        self.kinds.add(kind)
        if kind in ("line", "switch"):
            self.line(one, other, (1, 2, 3), switch=kind == "switch")
        for phase in (1, 2, 3) if kind == "poles" else ():
            self.line(one, other, (phase,), switch=True)
        for phase in (1, 2, 3) if kind == "paths" else ():
            self.line(one, f"{other}m{phase}", (phase,), switch=True)
            self.line(f"{other}m{phase}", other, (phase,))
        if self.has_neutral:
            self.kinds.add("neutral")
            self.line(one, other, (4,))
            self.lines.append(f"new reactor.{other} phases=1 bus1={other}.4 bus2={other}.0 r=2 x=0")

    def add_loads(self, bus):
        for phase in (1, 2, 3):
            nodes = f"{bus}.{phase}" + ".4" * self.has_neutral
            kw = self.rng.uniform(10, 300)
            self.lines.append(f"new load.{bus}{phase} bus1={nodes} phases=1 kv=7.2 kw={kw:.1f}")
            self.loaded.add((bus, phase))

    def add_tie(self, one, other):
        phases = sorted(self.rng.permutation([1, 2, 3])[: self.rng.choice([1, 2, 3, 3])].tolist())
        self.line(one, other, phases, is_open=True)
        if self.rng.random() < 0.25:
            self.kinds.add("parallel")
            self.line(one, other, self.rng.choice([phases, [3] * len(phases)])[:1], is_open=True)

    def add_oddity(self):
        kind = self.rng.choice(["source", "open source", "transformer", "reactor", "fuse", "none"])
        bus, other = (f"b{number}" for number in self.rng.permutation(range(1, BUSES))[:2])
        self.kinds.add(kind)
        if kind == "source":
            self.lines.append("new vsource.two bus1=far basekv=12.47 mvasc3=300 mvasc1=300")
            self.sources += [("far", phase) for phase in (1, 2, 3)]
            self.line("far", bus, (1, 2, 3), is_open=True)
        elif kind == "open source":
            self.lines += [f"new vsource.two bus1={bus} basekv=12.47", "open vsource.two 1"]
        elif kind == "transformer":
            ratings = "kvs=[12.47 12.47] kvas=[900 900] %noloadloss=0.1"
            self.lines += [f"new transformer.t buses=[{bus} {other}] {ratings}"]
            self.lines += ["open transformer.t 2"]
        elif kind == "reactor":
            self.lines += [f"new reactor.t bus1={bus} bus2={other} r=1 x=1", "open reactor.t 1"]
        elif kind == "fuse":  # One conductor of a spur is open, so its load has no supply.
            name = self.line(bus, "spur", (1, 2, 3))
            self.lines.append(f"open line.{name} 1 2")
            del self.wires[name][1]
            self.add_loads("spur") if not self.has_neutral else None
            self.loaded.discard(("spur", 2))

    def is_radial(self, opened):
        graph = nx.MultiGraph(("sources", node) for node in self.sources)
        graph.add_edges_from(
            w for name, own in self.wires.items() if name not in opened for w in own
        )
        needed = {node for own in self.wires.values() for wire in own for node in wire}
        fed = nx.node_connected_component(graph, "sources")
        return nx.is_forest(graph) and needed | self.loaded <= fed

    def radial_states(self):
        for states in itertools.product([False, True], repeat=len(self.switches)):
            if self.is_radial(opened := frozenset(itertools.compress(self.switches, states))):
                yield opened

    def solved(self, path, opened):
        """The engine's loss, and its lowest voltage on a phase that has load."""
        commands = [
            f"{'open' if name in opened else 'close'} line.{name} {end}"
            for name, was_open in self.switches.items()
            if was_open != (name in opened)
            for end in (1, 2)
        ]
        loss_kw, v_pu = engine_on(path, commands)
        return loss_kw, min(v_pu[f"{bus}.{phase}"] for bus, phase in self.loaded)
