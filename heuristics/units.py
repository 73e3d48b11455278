"""Units as further genes after the loops': a site, a size and perhaps a reactive power for each."""

from hybrid_recon.engine.evaluation.siting import Siting, set_units
from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import Engine

_LEVELS = 10_000  # between nothing and the cap, for a size that has no steps of its own


def unit_gene_sizes(siting: Siting) -> list[int]:
    """How many values each gene has."""
    sizes = []
    for kind in siting.kinds:
        levels = round(kind["most"] / kind["step"]) if kind["step"] else _LEVELS
        sizes += [len(siting.site_nodes), levels + 1] + [_LEVELS + 1] * bool(kind["most_free"])
    return sizes


@kernel
def decode_units(engine: Engine, siting: Siting, genes: Integers) -> None:
    """Take the genes' units in hand, repaired so that they are within the choice.

    A unit whose site is taken moves on to the next, and generators shrink to their cap in all.
    """
    at, total = 0, 0.0
    for slot in range(len(siting.kinds)):
        kind, unit = siting.kinds[slot], siting.wanted[slot]
        unit.site = _free_site(siting, slot, genes[at])
        size = genes[at + 1] * (kind.step if kind.step else kind.most / _LEVELS)
        unit.power = kind.direction * size
        total += size * kind.is_generator
        if kind.most_free:
            unit.power += 1j * kind.most_free * (2 * genes[at + 2] / _LEVELS - 1)
        at += 3 if kind.most_free else 2
    most_total = siting.notes[0].most_total
    for slot in range(len(siting.kinds) if total > most_total else 0):
        kind, unit = siting.kinds[slot], siting.wanted[slot]
        if kind.is_generator:
            unit.power -= kind.direction * unit.power.real * (1 - most_total / total)
    set_units(engine, siting)


@inner
def _free_site(siting: Siting, slot: int, site: int) -> int:
    earlier = 0
    while earlier < slot:
        if siting.wanted[earlier].site == site:
            site, earlier = (site + 1) % len(siting.site_nodes), 0
        else:
            earlier += 1
    return site
