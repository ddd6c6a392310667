"""Made-up portfolios in ORE's format."""

import math


def tags(**terms):
    """A list becomes plural: Cap=[0.04, ("20270101", 0.05)] has a start date on its second."""
    written = ""
    for tag, value in terms.items():
        if isinstance(value, list):
            item = tag.removeprefix("Call").removeprefix("Put")
            dated = (v if isinstance(v, tuple) else ("", v) for v in value)
            items = (f"<{item}{f' startDate={d!r}' * bool(d)}>{v}</{item}>" for d, v in dated)
            written += f"<{tag}s>{''.join(items)}</{tag}s>\n"
        elif value is not None:
            written += f"<{tag}>{value}</{tag}>\n"
    return written


def rules(**changes):
    usual = {"StartDate": "2025-03-01", "EndDate": "2031-03-01", "Tenor": "6M"}
    return tags(Rules=tags(**usual | {"Calendar": "TARGET", "Convention": "MF"} | changes))


def leg(kind, data, **changes):
    usual = {"Payer": "false", "Currency": "EUR", "Notional": [1e7], "DayCounter": "A360"}
    usual |= {"PaymentConvention": "MF", "ScheduleData": rules(), f"{kind}LegData": data}
    return tags(LegData=tags(LegType=kind, **usual | changes))


def cms(**terms):
    return tags(Index="EUR-CMS-10Y", **terms)


def spread(**terms):
    return tags(Index1="EUR-CMS-10Y", Index2="EUR-CMS-2Y", **terms)


def swap(*legs, envelope=None):
    return tags(TradeType="Swap", Envelope=envelope, SwapData="".join(legs))


def cap(under, side="Long", **terms):
    return tags(TradeType="CapFloor", CapFloorData=tags(LongShort=side) + under + tags(**terms))


def portfolio(**trades):
    body = "".join(f'<Trade id="{name}">\n{trade}</Trade>\n' for name, trade in trades.items())
    return f'<?xml version="1.0"?>\n<Portfolio>\n{body}</Portfolio>\n'


def _fixed(**changes):
    return swap(leg("Fixed", tags(Rate=[0.03]), **changes))


def _digital(under, **terms):
    return swap(leg("DigitalCMSSpread", tags(CMSSpreadLegData=under, **terms)))


COLLAR = {"Cap": [0.035], "Floor": [0.02]}
_GEARED = {"Gearing": [2.0], "Spread": [0.001]}
_CALL = {"CallPosition": "Long", "CallStrike": [0.004], "CallPayoff": [0.02, 0.03]}
_CALL |= {"IsCallATMIncluded": "false"}
_PUT = {"PutPosition": "Short", "PutStrike": [-0.002], "PutPayoff": [0.01]}
_PUT |= {"IsPutATMIncluded": "true"}
_PREMIUM = tags(Premium=tags(Amount=25000, Currency="EUR", PayDate="2025-02-03"))
_FEE = tags(Cashflow='<Amount date="2025-03-01">40000</Amount>')
_DATES = "".join(tags(Date=d) for d in ("2025-03-01", "2025-11-30", "2027-02-28", "2028-04-15"))
_OWN_CURVE = tags(AdditionalFields=tags(desk="rates", discount_curve="EUR-EURIBOR-6M"))
TRADES = {
    "steps": swap(
        leg(
            "CMS",
            cms(Gearing=[0, 0, 0.9], Spread=[0.04, 0.04, 0.001], Cap=[0.05, ("2028-03-01", 0.03)]),
            Notional=[1e7, ("2027-03-01", 8e6), ("2029-06-15", 5e6)],
        ),
        leg("Fixed", tags(Rate=[0.02, 0.021, 0.022]), Payer="true", ScheduleData=rules(Tenor="1Y")),
    ),
    "rolled back": _fixed(
        ScheduleData=rules(StartDate="2025-05-31", EndDate="2029-05-31"),
        Notional=[1e7, ("2026-05-31", 5e6)],
    ),
    "arrears and lag": swap(leg("CMS", cms(IsInArrears="true", FixingDays=5), PaymentLag=10)),
    "joint calendar": _fixed(PaymentLag=20, PaymentCalendar="US,UK"),
    "spread lag": swap(leg("CMSSpread", spread(Spread=[0.02]), PaymentLag="10D")),
    "duration lag": swap(leg("DurationAdjustedCMS", cms(Duration=1), PaymentLag=10)),
    "ibor": swap(
        leg("Floating", tags(Index="EUR-EURIBOR-6M", **_GEARED), PaymentLag=2),
        leg("CMS", cms(), Payer="true"),
    ),
    "overnight": swap(leg("Floating", tags(Index="EUR-ESTER", **_GEARED), PaymentLag=2)),
    "forward stub": _fixed(ScheduleData=rules(EndDate="2030-11-15"), DayCounter="ACT/ACT.ISMA"),
    "both stubs": _fixed(
        ScheduleData=rules(FirstDate="2025-12-15", LastDate="2030-12-15", Rule="Backward"),
        DayCounter="ActActISMA",
    ),
    "month ends": _fixed(
        ScheduleData=rules(StartDate="2025-02-28", EndDate="2029-02-28", EndOfMonth="true"),
        DayCounter="30/360",
    ),
    "defaults": _fixed(ScheduleData=rules(Convention=None, Calendar="US"), PaymentConvention=None),
    "unadjusted": _fixed(ScheduleData=rules(Convention="U", TermConvention="P"), DayCounter="1/1"),
    "one period": _fixed(ScheduleData=rules(Tenor="0D")),
    "dates": _fixed(ScheduleData=tags(Dates=tags(Calendar="TARGET", Dates=_DATES))),
    "naked cap": swap(leg("CMS", cms(Cap=[0.03], NakedOption="true"))),
    "naked collar": swap(leg("CMS", cms(NakedOption="true", **COLLAR), Payer="true")),
    "naked spread": swap(leg("CMSSpread", spread(Floor=[0.002], NakedOption="true", **_GEARED))),
    "naked nothing": swap(leg("CMS", cms(NakedOption="true"))),
    "inverse": swap(leg("CMS", cms(Gearing=[-1], Spread=[0.05], Cap=[0.03], Floor=[0.01]))),
    "cap": cap(leg("CMS", cms(**_GEARED)), Cap=[0.06], Premiums=_PREMIUM),
    "sold floor": cap(leg("CMS", cms(), Payer="true"), "Short", Floor=[0.02], Premiums=_PREMIUM),
    "collar": cap(leg("CMS", cms()), **COLLAR),
    "spread collar": cap(leg("CMSSpread", spread()), Cap=[0.002], Floor=[-0.004]),
    "duration": swap(leg("DurationAdjustedCMS", cms(Duration=10, Gearing=[0.1], Spread=[0.001]))),
    "duration capped": swap(leg("DurationAdjustedCMS", cms(Duration=10, Cap=[0.022]))),
    "duration geared": swap(leg("DurationAdjustedCMS", cms(Duration=10, Cap=[0.05], **_GEARED))),
    "duration cap": cap(leg("DurationAdjustedCMS", cms(Duration=10)), Cap=[0.022]),
    "duration naked": swap(
        leg("DurationAdjustedCMS", cms(Duration=10, NakedOption="true", Floor=[0.03]))
    ),
    "digital": _digital(spread(**_GEARED), **_CALL, **_PUT),
    "digital naked": _digital(spread(NakedOption="true"), **_CALL),
    "digital of the rate": _digital(spread(**_GEARED), **_CALL | {"CallPayoff": None}),
    "digital cms": swap(
        leg("DigitalCMS", tags(CMSLegData=cms(), **_PUT | {"PutStrike": [0.02]})),
    ),
    "fee": swap(
        leg("CMS", cms()),
        tags(LegData=tags(LegType="Cashflow", Payer="true", Currency="EUR", CashflowData=_FEE)),
    ),
    "own curve": swap(leg("CMS", cms()), envelope=_OWN_CURVE),
}


def flat_market(folder, vol="70bp"):
    """Continuous rates of 2%, 2.3% and 2.5%, a flat normal vol, and a correlation of 0.8."""
    settings = 'as_of = 2025-01-15\ncurrency = "EUR"\ndiscount_curve = "ESTR"\n'
    (folder / "market.toml").write_text(settings + 'swap_curve = "EURIBOR6M"\n')
    rates = {"ESTR": 0.02, "EURIBOR3M": 0.023, "EURIBOR6M": 0.025}
    points = "".join(
        f"{name},discount_factor,{days}D,{math.exp(-rate * days / 365)!r}\n"
        for name, rate in rates.items()
        for days in (365, 29200)
    )
    (folder / "curves.csv").write_text("curve,instrument,tenor,quote\n" + points)
    (folder / "swaption_vols.csv").write_text(f"expiry,2Y,10Y\n1Y,{vol},{vol}\n10Y,{vol},{vol}\n")
    (folder / "correlations.csv").write_text("tenor,tenor2,correlation\n10Y,2Y,0.8\n")
    return folder
