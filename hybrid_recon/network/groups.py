"""Which things are joined to which."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def joined_groups(count: int, one: ArrayLike, other: ArrayLike) -> NDArray[np.int64]:
    """Label each of `count` items with the lowest item that the pairs (one, other) join it to.

    SciPy and NetworkX can do this, but importing either takes longer than a small solve.
    """
    label = np.arange(count)
    one, other = np.asarray(one, dtype=np.int64), np.asarray(other, dtype=np.int64)
    while (label[one] != label[other]).any():
        ends = label[one], label[other]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label[label] != label).any():
            label = label[label]
    return label
