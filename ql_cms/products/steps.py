"""Terms that change from one period to the next."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.parameters import value_of

#: One number, or one for each period. As in QuantLib's legs, the last holds for the rest.
Stepped: TypeAlias = float | Sequence[float]
#: The same, where None means that the term is absent.
Barrier: TypeAlias = float | Sequence[float | None] | None


def by_period(term: Barrier, periods: int, name: str, absent: float | None = None) -> list[float]:
    """`absent` stands for None, which is otherwise refused.

    >>> by_period([0.06, 0.07], 3, "payout")
    [0.06, 0.07, 0.07]
    """
    several = isinstance(term, Sequence | np.ndarray) and not isinstance(term, str)
    given = list(term) if several else [term]  # type: ignore[arg-type]
    if several and not 0 < len(given) <= periods:
        raise CmsError(f"{name} has {len(given)} values for {periods} periods")
    values = [absent if v is None and absent is not None else value_of(v, name) for v in given]
    return (values + values[-1:] * (periods - len(values)))[:periods]
