"""Each model's error against the two-factor Gaussian model: python benchmarks/referee.py

Every model is given that model's own swaption smiles, tenor correlations and basis beta. The
curve and the parameters are made up. The output is the table in docs/models.md.
"""

import numpy as np
import QuantLib as ql

import ql_cms

TODAY = ql.Date(15, 3, 2024)
EXPIRIES, DELAYS = ("5Y", "10Y", "20Y"), ("3M", "10Y")
FACTORS = {"volatilities": (0.010, 0.009), "mean_reversions": (0.03, 0.5), "correlation": -0.7}


def models(volatility, correlation, beta, tilt):
    mappings = {
        "linear-tsr, no reversion": ql_cms.LinearTsrMapping(),
        "linear-tsr, 3%": ql_cms.LinearTsrMapping(0.03),
        "swap-yield": ql_cms.SwapYieldMapping(),
        "exact-yield": ql_cms.ExactYieldMapping(),
        "parallel-shift": ql_cms.ParallelShiftMapping(),
        "non-parallel-shift, 3%": ql_cms.NonParallelShiftMapping(0.03),
        "implied-linear": ql_cms.ImpliedLinearMapping(correlation, beta),
        "implied": ql_cms.ImpliedNonlinearMapping(correlation, beta),
        "tilt-mapping": ql_cms.TiltMapping(tilt),
    }
    return {name: ql_cms.ReplicationPricer(volatility, m) for name, m in mappings.items()} | {
        "hagan": ql_cms.HaganPricer(volatility),
        "hagan-smile": ql_cms.SmileHaganPricer(volatility),
        "tilt": ql_cms.TiltPricer(volatility, tilt),
        "coleman": ql_cms.ColemanPricer(volatility),
    }


def column(index, tilt, expiry, delay, basis_volatility=0.0):
    referee = ql_cms.MonteCarloPricer(**FACTORS, basis_volatility=basis_volatility, paths=1 << 18)
    start = ql.TARGET().advance(TODAY, ql.Period(expiry))
    coupon = ql.CmsCoupon(
        ql.TARGET().advance(start, ql.Period(delay)), 1.0, start, start + 91, 2, index
    )
    truth = referee.convexity_adjustments(coupon)[0]
    market = referee.implied_market(index, coupon.fixingDate(), 11)
    errors = {
        name: pricer.explain(coupon).adjustment[0] - truth
        for name, pricer in models(*market, tilt).items()
    }
    return {"*the simulation's adjustment*": truth} | errors, referee.standard_errors(coupon)[0]


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    tilt = ql_cms.NelsonSiegelTilt(-0.012, 0.0, 0.15)
    curve = ql.YieldTermStructureHandle(ql_cms.TiltCurve(TODAY, 0.02, tilt))
    ten, two = (ql.EuriborSwapIsdaFixA(ql.Period(tenor), curve) for tenor in ("10Y", "2Y"))
    cases = {f"{e}, {d}": column(ten, tilt, e, d) for d in DELAYS for e in EXPIRIES}
    cases["CMS2Y: 10Y, 10Y"] = column(two, tilt, "10Y", "10Y")
    cases["basis: 10Y, 3M"] = column(ten, tilt, "10Y", "3M", 0.003)
    columns, errors = zip(*cases.values(), strict=True)
    print("| expiry, delay |", " | ".join(cases), "|\n| --- |" + " ---: |" * len(cases))
    for name in columns[0]:
        print(f"| {name} |", " | ".join(f"{1e4 * found[name]:z.2f}" for found in columns), "|")
    print(f"\nlargest standard error: {1e4 * np.max(errors):.3f} bp")
