"""ORE's half of against_ore.py: its input files, and a process that values them.

ORE carries its own QuantLib, so this imports neither QuantLib nor ql_cms.
"""

import json
import sys
import time
from pathlib import Path

CURVES = {"ESTR": "EUR-ESTER", "EURIBOR3M": "EUR-EURIBOR-3M", "EURIBOR6M": "EUR-EURIBOR-6M"}
SWAP_TENORS = ("1Y", "2Y", "5Y", "7Y", "10Y", "30Y")


def tag(element, *children, **attributes):
    written = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{element}{written}>{''.join(map(str, children))}</{element}>\n"


def tags(**terms):
    return "".join(tag(element, value) for element, value in terms.items())


def portfolio(rows):
    """Rows of the benchmark book, as swaps of one leg."""
    return tag("Portfolio", *map(_trade, rows))


def _trade(row):
    limits = {f"{n}s": tag(n, row[n.lower()]) for n in ("Cap", "Floor") if row[n.lower()]}
    dates = tags(StartDate=row["start"], EndDate=row["end"], Tenor=row["frequency"])
    rules = tags(Calendar="TARGET", Convention="MF", TermConvention="MF", Rule="Backward")
    notional = float(row["notional"])
    leg = tags(
        LegType="CMS",
        Payer=str(notional < 0).lower(),
        Currency="EUR",
        Notionals=tags(Notional=abs(notional)),
        DayCounter="A360",
        PaymentConvention="MF",
        ScheduleData=tag("Rules", dates, rules),
        CMSLegData=tags(Index=f"EUR-CMS-{row['tenor']}", FixingDays=2, **limits),
    )
    terms = tags(TradeType="Swap", Envelope=tags(CounterParty="any"), SwapData=tags(LegData=leg))
    return tag("Trade", terms, id=row["id"])


def inputs(as_of, discounts, vols, reversion, bounds):
    """From discount factors by curve and date, and normal vols by (expiry, tenor, offset)."""
    points = {
        name: {f"DISCOUNT/RATE/EUR/{name}/{date}": factor for date, factor in nodes.items()}
        for name, nodes in discounts.items()
    }
    quotes = {key: factor for nodes in points.values() for key, factor in nodes.items()}
    for (expiry, tenor, offset), vol in vols.items():
        strike = f"Smile/{offset:g}" if offset else "ATM"
        quotes[f"SWAPTION/RATE_NVOL/EUR/{expiry}/{tenor}/{strike}"] = vol
    curves = "".join(_curve(name, keys) for name, keys in points.items())
    return {
        "as_of": as_of,
        "quotes": quotes,
        "conventions": _conventions(),
        "curves": tag(
            "CurveConfiguration", tags(YieldCurves=curves, SwaptionVolatilities=_cube(vols))
        ),
        "market": _market(),
        "engines": _engines(reversion, bounds),
    }


def _conventions():
    found = [tag("Zero", tags(Id="points", TenorBased="false", DayCounter="A365"))]
    fixed = tags(FixedCalendar="TARGET", FixedFrequency="A", FixedConvention="MF")
    fixed += tags(FixedDayCounter="30/360 (Bond Basis)")  # ORE's plain 30/360 is the US rule
    for tenor in SWAP_TENORS:
        floating = CURVES["EURIBOR3M" if tenor == "1Y" else "EURIBOR6M"]
        found.append(tag("Swap", tags(Id=f"swap-{tenor}"), fixed, tags(Index=floating)))
        found.append(tag("SwapIndex", tags(Id=f"EUR-CMS-{tenor}", Conventions=f"swap-{tenor}")))
    return tag("Conventions", *found)


def _curve(name, keys):
    quotes = "".join(tags(Quote=key) for key in keys)
    terms = tags(
        CurveId=name,
        CurveDescription=name,
        Currency="EUR",
        DiscountCurve="",
        Segments=tag("Direct", tags(Type="Discount", Quotes=quotes, Conventions="points")),
        InterpolationVariable="Discount",
        InterpolationMethod="LogLinear",
        YieldCurveDayCounter="A365",
    )
    return tag("YieldCurve", terms)


def _cube(vols):
    def axis(nodes, which):
        return ",".join(dict.fromkeys(str(node[which]) for node in nodes))

    smiles = [node for node in vols if node[2]]
    terms = tags(
        CurveId="cube",
        CurveDescription="cube",
        Dimension="Smile",
        VolatilityType="Normal",
        Extrapolation="Linear",  # beyond the last strike, as QuantLib's cube does
        DayCounter="A365",
        Calendar="TARGET",
        BusinessDayConvention="Following",
        OptionTenors=axis(vols, 0),
        SwapTenors=axis(vols, 1),
        ShortSwapIndexBase="EUR-CMS-1Y",
        SwapIndexBase="EUR-CMS-10Y",
        SmileOptionTenors=axis(smiles, 0),
        SmileSwapTenors=axis(smiles, 1),
        SmileSpreads=",".join(dict.fromkeys(f"{offset:g}" for *_, offset in smiles)),
    )
    return tag("SwaptionVolatility", terms)


def _market():
    discounting = tags(Discounting=CURVES["ESTR"])
    parts = {
        "DiscountingCurves": [tag("DiscountingCurve", "Yield/EUR/ESTR", currency="EUR")],
        "IndexForwardingCurves": [
            tag("Index", f"Yield/EUR/{curve}", name=index) for curve, index in CURVES.items()
        ],
        "SwapIndexCurves": [
            tag("SwapIndex", discounting, name=f"EUR-CMS-{tenor}") for tenor in SWAP_TENORS
        ],
        "SwaptionVolatilities": [
            tag("SwaptionVolatility", "SwaptionVolatility/EUR/cube", key="EUR")
        ],
    }
    return tag("TodaysMarket", *(tag(part, *rows, id="default") for part, rows in parts.items()))


def _engines(reversion, bounds):
    def product(kind, model, engine, **settings):
        listed = "".join(tag("Parameter", value, name=name) for name, value in settings.items())
        terms = tags(Model=model, ModelParameters="", Engine=engine, EngineParameters=listed)
        return tag("Product", terms, type=kind)

    tsr = {"MeanReversion": reversion, "Policy": "RateBound"}
    tsr["LowerRateBoundNormal"], tsr["UpperRateBoundNormal"] = bounds
    return tag(
        "PricingEngines",
        product("Swap", "DiscountedCashflows", "DiscountingSwapEngine"),
        product("CMS", "LinearTSR", "LinearTSRPricer", **tsr),
    )


def value(folder, name):
    """The processor time of one run of ORE, market included, and its NPVs by id."""
    import ORE

    given = json.loads((folder / "inputs.json").read_text())
    quotes = [f"{given['as_of']} {key} {quote!r}" for key, quote in given["quotes"].items()]
    setup = ORE.InputParameters()
    setup.setAsOfDate(given["as_of"])
    setup.setBaseCurrency("EUR")
    setup.setResultsPath(str(folder))
    setup.setConventions(given["conventions"])
    setup.setCurveConfigs(given["curves"])
    setup.setTodaysMarketParams(given["market"])
    setup.setPricingEngine(given["engines"])
    setup.setEntireMarket(True)
    setup.setAllFixings(True)
    setup.setBuildFailedTrades(False)  # a trade that fails is then absent, and not worth zero
    setup.setObservationModel("Disable")  # no notifications, which one valuation does not need
    setup.insertAnalytic("NPV")
    start = time.process_time()
    setup.setPortfolio((folder / name).read_text())
    log_mask = 0
    app = ORE.OREApp(setup, str(folder / "log.txt"), log_mask)
    app.run(quotes, [])
    taken = time.process_time() - start
    report = app.getReport("npv")
    column = [report.header(i) for i in range(report.columns())].index
    ids, npvs = report.dataAsString(column("TradeId")), report.dataAsReal(column("NPV"))
    return taken, dict(zip(ids, npvs, strict=True))


def main(folder):
    """Python cannot hand ORE a built market, so a run with one trade is taken off the time."""
    value(folder, "one_trade.xml")  # which pays for all that is done once in a process
    market, _ = value(folder, "one_trade.xml")
    taken, npvs = value(folder, "portfolio.xml")
    (folder / "result.json").write_text(json.dumps([taken - market, npvs]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
