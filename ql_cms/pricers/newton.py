"""Newton's method on many small systems at once, which scipy solves only one at a time."""

from collections.abc import Callable

import numpy as np

from ql_cms.parameters import Array

#: For some rows of a batch and their unknowns: the misses, and their Jacobians.
System = Callable[[Array, Array], tuple[Array, Array]]

# Misses are of order one at the start. Risk differences results that are 1e-7 apart, so they are
# taken down to rounding: from under this, one more step does that.
_NEARLY = 1e-8
_REGULAR = 1e-15  # on the diagonal, so that a hopeless row cannot stop the others
_MOST_STEPS = 200  # halvings included; a handful is usual


def solve_rows(system: System, start: Array, nearly: float = _NEARLY) -> tuple[Array, Array]:
    """The roots by row, and whether each was found. A step is halved until the miss falls.

    Each row stops by its own miss, so its root does not depend on the rest of the batch.
    """
    roots, trial = start.copy(), start.copy()
    best, rows = np.full(len(start), np.inf), np.arange(len(start))
    for _ in range(_MOST_STEPS):
        misses, jacobians = system(rows, trial[rows])
        size = np.linalg.norm(misses, axis=1)
        better = size < best[rows]
        going = ~(better & (size <= nearly))
        roots[rows[better]], best[rows[better]] = trial[rows[better]], size[better]
        back, on = rows[~better], better
        trial[back] = 0.5 * (trial[back] + roots[back])
        regular = jacobians[on] + _REGULAR * np.eye(start.shape[1])
        trial[rows[on]] -= np.linalg.solve(regular, misses[on, :, None])[..., 0]
        if not (rows := rows[going]).size:
            break
    solved = best <= nearly
    return np.where(solved[:, None], trial, roots), solved
