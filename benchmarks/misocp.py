"""The textbook big-M mixed-integer second-order cone model, on SCIP, as a peer."""

from collections import defaultdict

from pyscipopt import Model, quicksum

from hybrid_recon import Network


def solve_on_scip(
    network: Network,
    time_limit: float,
    generators: int = 0,
    max_kw: float = 0.0,
    keep_switches: bool = False,
) -> tuple[float, float, float]:
    """The loss in kW, the gap in percent, and the seconds. Only for plain lines and loads."""
    model = Model()
    model.hideOutput()
    model.setParams({"limits/gap": 1e-4, "limits/time": time_limit})
    base_kva = sum(abs(complex(bus.p_kw, bus.q_kvar)) for bus in network.buses)
    most_flow, most_drop = 1.2, 1.1**2 - 0.9**2
    v = {
        bus.id: bus.v_set_pu**2
        if bus.kind == "source"
        else model.addVar(lb=bus.v_min_pu**2, ub=bus.v_max_pu**2)
        for bus in network.buses
    }
    active, reactive, parents, losses = defaultdict(list), defaultdict(list), defaultdict(list), []
    base_ohm = 1000 * network.buses[0].base_kv ** 2 / base_kva
    for branch in network.branches:
        r, x, i, j = (
            branch.r_ohm / base_ohm,
            branch.x_ohm / base_ohm,
            branch.from_bus,
            branch.to_bus,
        )
        forward, backward = model.addVar(vtype="B"), model.addVar(vtype="B")
        p, q = (model.addVar(lb=-most_flow, ub=most_flow) for _ in "pq")
        current, closed = model.addVar(ub=most_flow**2), forward + backward
        model.addCons(closed == int(branch.closed) if keep_switches else closed <= 1)
        model.addCons(current <= most_flow**2 * closed)
        model.addCons(p * p + q * q <= current * v[i])
        drop = v[i] - v[j] - 2 * (r * p + x * q) + (r * r + x * x) * current
        for sign in (1, -1):
            model.addCons(sign * p <= most_flow * closed)
            model.addCons(sign * q <= most_flow * closed)
            model.addCons(sign * drop <= most_drop * (1 - closed))
        for end, p_in, q_in, arc in (
            (j, p - r * current, q - x * current, forward),
            (i, -p, -q, backward),
        ):
            active[end].append(p_in)
            reactive[end].append(q_in)
            parents[end].append(arc)
        losses.append(r * current)
    hosts = {bus.id: model.addVar(vtype="B") for bus in network.buses if generators}
    for name, is_host in hosts.items():
        active[name].append(model.addVar())
        model.addCons(active[name][-1] <= max_kw / base_kva * is_host)
    if hosts:
        model.addCons(quicksum(hosts.values()) <= generators)
    for bus in network.buses:
        model.addCons(quicksum(parents[bus.id]) == int(bus.kind != "source"))
        if bus.kind != "source":
            model.addCons(quicksum(active[bus.id]) == (bus.p_kw - bus.gen_kw) / base_kva)
            model.addCons(quicksum(reactive[bus.id]) == (bus.q_kvar - bus.gen_kvar) / base_kva)
    model.setObjective(base_kva * quicksum(losses))
    model.optimize()
    return model.getPrimalbound(), 100 * model.getGap(), model.getSolvingTime()
