"""`AnnuityMapping`: the one method that a model of the curve must give."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings, Rows
from ql_cms.parameters import Array

#: The change of measure at given rates, for some rows of a batch.
Weighting = Callable[[Rows, Array], Array]


class AnnuityMapping:
    """Moves a swap rate's distribution from its annuity measure to the coupon's payment date.

    A mapping says what the payment date's bond is worth, over the swap's annuity, when the swap
    fixes at a given rate. Subclass it and define `bond_over_annuity`. No derivatives are needed.
    Any `ql.QuoteHandle` kept as an attribute is observed.

    Attributes:
        normalise: True divides by the mapping's expectation, so that a fixed payment keeps its
            value. False divides by its value at the forward, as QuantLib's Hagan pricers do, which
            breaks cap-floor parity.

    Raises:
        CmsError: On pricing, if the method is not defined, its result has the wrong shape, or its
            expectation is not positive and finite.

    Examples:
        If the ratio does not move with the rate, there is no convexity.

        >>> class Still(ql_cms.AnnuityMapping):
        ...     def bond_over_annuity(self, fixings, rates):
        ...         return np.ones(rates.shape)
        >>> abs(adjustment_in_bp(ql_cms.ReplicationPricer(vols, Still())))
        0.0
    """

    normalise: bool = True

    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        """The payment date's bond over the swap's annuity, when the swap fixes at `rates`.

        Args:
            fixings: A batch of one index's future fixings.
            rates: Decimals, with a row for each fixing. They reach far into the tails.

        Returns:
            A finite value for each of `rates`, in the same shape. Any scale will do.
        """
        raise CmsError(f"{type(self).__name__} must define bond_over_annuity")

    def line(
        self, fixings: Fixings, volatility: ql.SwaptionVolatilityStructureHandle
    ) -> Array | None:
        """By fixing, the slope of a mapping that is a line through one at the forward; else None.

        A line needs only two moments of the law, which is far quicker.
        """
        return None

    def weighting(
        self,
        fixings: Fixings,
        volatility: ql.SwaptionVolatilityStructureHandle,
        rates: Array,
        chances: Array,
    ) -> tuple[Array, Weighting]:
        """The scaled mapping. Override it to read other vols, or to scale in your own way.

        Args:
            fixings: A batch of one index's future fixings.
            volatility: The pricer's swaption vols.
            rates: Decimals, with a row for each fixing.
            chances: Of each of `rates`, under the annuity measure.

        Returns:
            The change of measure at `rates`; and a function that gives it for some rows at other
                rates.
        """
        values = self.bond_over_annuity(fixings, rates)
        if np.shape(values) != rates.shape:
            raise CmsError(f"{type(self).__name__} must return one value for each rate")
        if self.normalise:
            scale = np.einsum("ij,ij->i", chances, values)[:, None]
        else:
            scale = self.bond_over_annuity(fixings, fixings.forward[:, None])
        fixings.refuse(~(scale[:, 0] > 0.0), f"{type(self).__name__} is not positive and finite")
        return (
            values / scale,
            lambda rows, other: self.bond_over_annuity(fixings.take(rows), other) / scale[rows],
        )


class NoConvexity(AnnuityMapping):
    """Leaves the law as it is."""

    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        return np.ones(rates.shape)

    def line(
        self, fixings: Fixings, volatility: ql.SwaptionVolatilityStructureHandle
    ) -> Array | None:
        return np.zeros(len(fixings)) if type(self) is NoConvexity else None


def compoundable(rates: Array) -> Array:
    """Rates that can be compounded without overflow. Only the furthest tails are touched."""
    return np.clip(rates, -0.5, 1e6)
