import itertools

import numpy as np
import pytest

from hybrid_recon.models.formulation.connection import new_connection, separate_detached

JUNCTIONS = 6


def random_graph(seed):
    """Junction 0 is the source. Columns are the arcs, and then whether each junction is fed."""
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in itertools.permutations(range(JUNCTIONS), 2) if pair[1]]
    ends = rng.permutation(pairs)[:14]
    arcs = np.column_stack([np.arange(len(ends)), ends])
    fed = {junction: len(ends) + junction for junction in range(JUNCTIONS)}
    x = np.append(rng.choice([0, 0.3, 0.6, 1], len(ends)), np.ones(JUNCTIONS))
    return ends, x, new_connection(arcs, fed, np.arange(JUNCTIONS) == 0)


def forests(ends):
    """Every way to feed some of the junctions from the source."""
    options = [[None, *np.flatnonzero(ends[:, 1] == j)] for j in range(1, JUNCTIONS)]
    for choice in itertools.product(*options):
        used, fed = [arc for arc in choice if arc is not None], {0}
        for _ in range(JUNCTIONS):
            fed |= {ends[arc, 1] for arc in used if ends[arc, 0] in fed}
        if len(fed) == len(used) + 1:
            yield np.append(np.isin(range(len(ends)), used), np.isin(range(JUNCTIONS), list(fed)))


@pytest.mark.parametrize("seed", range(25))
def test_cuts_are_found_where_they_exist_and_remove_no_forest(seed):
    ends, x, graph = random_graph(seed)
    rows = np.zeros((separate_detached(graph, x), len(x)))
    for row, start, end in zip(rows, graph.starts, graph.starts[1:], strict=False):
        row[graph.columns[start:end]] = graph.values[start:end]
    sets = (s for n in range(1, JUNCTIONS) for s in itertools.combinations(range(1, JUNCTIONS), n))
    entering = (x[: len(ends)] @ (np.isin(ends[:, 1], s) & ~np.isin(ends[:, 0], s)) for s in sets)
    assert (len(rows) > 0) == (min(entering) < 0.95)
    assert (rows @ x < 0).all()
    assert all((rows @ forest >= 0).all() for forest in forests(ends))
