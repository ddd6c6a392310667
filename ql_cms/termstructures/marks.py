"""Parameters that are one number, or marked by expiry and tenor."""

import math
from typing import TypeAlias

import numpy as np

from ql_cms.fixings.arrays import Fixings
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.termstructures.grid import ExpiryTenorGrid

Marked: TypeAlias = "Parameter | ExpiryTenorGrid"


def by_fixing(
    parameter: Marked,
    fixings: Fixings,
    name: str,
    lowest: float = -math.inf,
    highest: float = math.inf,
) -> Array:
    """The parameter's current value at each fixing, refused unless within the bounds."""
    if not isinstance(parameter, ExpiryTenorGrid):
        return np.full(len(fixings), value_of(parameter, name, lowest, highest))
    values = parameter.at(fixings.expiry, fixings.tenor)
    inside = np.clip(values, lowest, highest)
    fixings.refuse(
        ~np.isclose(
            values, inside, rtol=0.0, atol=1e-12
        ),  # marks on a bound blend to a hair off it
        lambda row: f"{name} must be in [{lowest:g}, {highest:g}], not {values[row]:g}",
    )
    return inside
