"""What is paid on a fixing, as terms that can be valued together in arrays."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ql_cms.fixings.observations import Observations, Underlying
from ql_cms.parameters import Array


class Payoff(NamedTuple):
    """A rate paid on one fixing: the sum of all these terms. Strikes are on the fixing."""

    underlying: Underlying | None  #: None for a fixed coupon
    fixing_date: int
    payment_date: int
    gearing: float = 0.0
    constant: float = 0.0
    puts: float = 0.0  #: held at `floor`
    floor: float = -math.inf
    calls: float = 0.0  #: held at `cap`
    cap: float = math.inf
    band: float = 0.0  #: paid if the fixing is from `lower` to `upper`, both included
    lower: float = -math.inf
    upper: float = math.inf
    function: Callable[[Array], Array] | None = None
    kinks: tuple[float, ...] = ()  #: where `function` bends or jumps

    def bare(self) -> "Payoff":
        """On the same fixing and payment date, paying nothing."""
        return Payoff(self.underlying, self.fixing_date, self.payment_date)


class Payoffs(Observations):
    """`Payoff`s by column. No QuantLib coupon is held, so a coupon's own pricer may hold this."""

    def __init__(self, payoffs: Sequence[Payoff]) -> None:
        by_field = list(zip(*payoffs, strict=True)) or [()] * len(Payoff._fields)
        columns = dict(zip(Payoff._fields, by_field, strict=True))
        super().__init__(columns["underlying"], columns["fixing_date"], columns["payment_date"])

        def numbers(*names: str) -> Array:
            return np.array([columns[name] for name in names], dtype=float)

        self.gearing, self.constant = numbers("gearing", "constant")
        self.puts, self.floor, self.calls, self.cap = numbers("puts", "floor", "calls", "cap")
        self.band, self.lower, self.upper = numbers("band", "lower", "upper")
        self.functions, self.kinks = columns["function"], columns["kinks"]
        self.has_function = np.array([f is not None for f in self.functions], dtype=bool)
