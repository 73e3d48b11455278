"""Generators and capacitors as further genes, after those of the loops.

Each unit has a gene for its site and one for its size. A generator whose power factor is free has
a third, for its reactive power, and a unit of a dispatch has none for its site. `siting.kinds` says
what each unit may be: it injects `least`, plus `direction` times a size of up to `most`, in
multiples of `step` if it has one, and any reactive power within ± `most_free`. Decoding writes the
units into `siting.wanted`. Powers are per unit.
"""

from hybrid_recon.engine.evaluation.siting import NOWHERE, Siting, set_units
from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import Engine

_STEPS = 10_000  # over the whole range of a power that has no steps of its own


def unit_gene_sizes(siting: Siting) -> list[int]:
    """List how many values each of the units' genes can take."""
    sizes = []
    for kind in siting.kinds:
        steps = round(kind["most"] / kind["step"]) if kind["step"] else _STEPS
        if kind["own_site"] == NOWHERE:
            sizes.append(int(siting.notes["open_site_count"][0]))
        sizes.append(steps + 1)
        if kind["most_free"]:
            sizes.append(_STEPS + 1)
    return sizes


@kernel
def decode_units(engine: Engine, siting: Siting, genes: Integers) -> None:
    """Put the genes' units into the evaluator's loads, repaired so that they are allowed.

    A unit whose site is taken moves on to the next. If the generators together exceed their cap,
    all shrink by the same factor.
    """
    next_gene = 0
    generation = 0.0
    for number in range(len(siting.kinds)):
        kind = siting.kinds[number]
        unit = siting.wanted[number]
        unit.follows_profile = kind.follows_profile
        unit.site = kind.own_site
        if kind.own_site == NOWHERE:
            unit.site = _free_site(siting, number, genes[next_gene])
            next_gene += 1
        step = kind.step if kind.step else kind.most / _STEPS
        size = genes[next_gene] * step
        next_gene += 1
        unit.power = kind.least + kind.direction * size
        if kind.is_generator:
            generation += size
        if kind.most_free:
            signed_share = 2 * genes[next_gene] / _STEPS - 1
            next_gene += 1
            unit.power += 1j * kind.most_free * signed_share
    most_generation = siting.notes[0].most_total
    if generation > most_generation:
        excess_share = 1 - most_generation / generation
        for number in range(len(siting.kinds)):
            kind = siting.kinds[number]
            unit = siting.wanted[number]
            if kind.is_generator:
                unit.power -= kind.direction * unit.power.real * excess_share
    set_units(engine, siting)


@inner
def _free_site(siting: Siting, unit_number: int, site: int) -> int:
    """Return the first site, from `site` on, that no unit before `unit_number` has taken."""
    earlier = 0
    while earlier < unit_number:
        if siting.wanted[earlier].site == site:
            site = (site + 1) % siting.notes[0].open_site_count
            earlier = 0  # The new site must be held against all of them again.
        else:
            earlier += 1
    return site
