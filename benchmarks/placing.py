"""`place`: its proofs beside a MISOCP on SCIP, and its answers where nothing can be proven."""

from benchmarks.tools import Networks, Rows
from hybrid_recon import place, read_network

_SCIP_SECONDS = 180


def against_scip(networks: Networks) -> Rows:
    from benchmarks.misocp import solve_on_scip

    for keep in (True, False):
        for name, source in networks.each("baran33", "baran69"):
            found = place(source, generators=3, max_kw=2000, keep_switches=keep)
            loss_kw, gap, seconds = solve_on_scip(
                read_network(source), _SCIP_SECONDS, 3, 2000, keep
            )
            yield {
                "network": name,
                "switching": "no" if keep else "yes",
                "loss, kW": f"{found.loss_kw:.3f} ({found.status})",
                "seconds": f"{found.seconds:.2f}",
                "SCIP, kW": f"{loss_kw:.3f} (gap {gap:.2f} %)",
                "SCIP, seconds": f"{seconds:.0f}",
            }


def large(networks: Networks) -> Rows:
    for name, source in networks.each("tpc84", "zhang118"):
        generators = 5 if name == "tpc84" else 7
        found = place(source, generators=generators)
        yield {
            "network": name,
            "generators": generators,
            "loss, kW": f"{found.loss_kw:.3f}",
            "bound, kW": f"{found.lower_bound_kw:.1f}",
            "gap, %": f"{found.gap_percent:.0f}",
            "seconds": f"{found.seconds:.0f}",
        }
