"""Which things are joined to which."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def joined_groups(count: int, one: ArrayLike, other: ArrayLike) -> NDArray[np.int64]:
    """Label each of `count` items with the lowest item that the pairs (one, other) join it to."""
    pairs = np.asarray(one, dtype=np.int32), np.asarray(other, dtype=np.int32)
    graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
    _, component = connected_components(graph, directed=False)
    _, lowest_item = np.unique(component, return_index=True)
    return lowest_item[component]
