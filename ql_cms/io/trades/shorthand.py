"""A trade's conventions, as desks and booking systems spell them."""

import re

from ql_cms.io.market.conventions import DAY_COUNTS, INDEX_ALIASES, INDEXES, NAMED_CALENDARS, ROLLS
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import BadCell, Locale
from ql_cms.io.sheets.sheet import Cell
from ql_cms.io.sheets.spelling import letters

_FREQUENCIES = cells.spellings(
    {
        "1Y": "a an ann annual annually y yearly pa 1a",
        "6M": "s sa semi semiann semiannual semiannually halfyearly",
        "3M": "q qtr qtly qtrly quart quarter quarterly",
        "1M": "m mth mthly month monthly",
        "1W": "w weekly",
        "1D": "d daily",
    }
)
_ACTUAL = ("a", "act", "actual")
# ICMA's ACT/ACT and the US form of 30/360 are other day counts, and so are not here.
day_count = cells.choice(
    DAY_COUNTS,
    {f"{a}360": "ACT/360" for a in _ACTUAL}
    | {f"{a}365{f}": "ACT/365F" for a in _ACTUAL for f in ("", "f", "fix", "fixed")}
    | {f"{a}{a}{isda}": "ACT/ACT" for a in _ACTUAL for isda in ("", "isda")}
    | cells.spellings(
        {
            "30/360": "30360bondbasis bondbasis thirty360 360360",
            "30E/360": "30e360eurobondbasis eurobondbasis 30360e 30360european",
        }
    ),
)
_WAYS = {
    "following": "f fol foll folw follow following",
    "preceding": "p pre prec preced precede preceding preceeding prev previous",
}
roll = cells.choice(
    ROLLS,
    {
        prefix + word + suffix: f"modified {way}" if prefix else way
        for word, way in cells.spellings(_WAYS).items()
        for prefix in ("", "m", "mod", "modif", "modified")
        for suffix in ("", "businessday")
    }
    | cells.spellings({"unadjusted": "u unadj none noadjust noadjustment"}),
)
calendar = cells.choice(
    NAMED_CALENDARS,
    cells.spellings({"TARGET": "target2 t2 tgt euta", "US": "usgs sifma", "UK": "gblo london lon"}),
)
funding = cells.choice(["fixed", *INDEXES], INDEX_ALIASES | {"fix": "fixed"})
option = cells.choice(
    ["payer", "receiver"], cells.spellings({"payer": "pay", "receiver": "r rec receive"})
)
direction = cells.choice(
    ["pay", "receive", "buy", "sell"],
    cells.spellings(
        {
            "pay": "p pays paid paying wepay paycms",
            "receive": "r rec rcv recv receives received receiving wereceive reccms receivecms",
            "buy": "b buyer bought long l",
            "sell": "s seller sold short",
            "": "na",
            "payer": "payer",
            "receiver": "receiver",
            "pay fixed": "payfixed payfix",
            "receive fixed": "receivefixed recfixed recfix",
        }
    ),
)


def frequency(cell: Cell, locale: Locale) -> str:
    if found := _FREQUENCIES.get(letters(str(cell))):
        return found
    try:
        return cells.tenor(cell, locale)
    except BadCell as error:
        raise BadCell(f"{error} (annual, semiannual, quarterly and monthly also serve)") from None


def rate_tenor(cell: Cell, locale: Locale) -> str:
    """As 10Y or CMS10Y."""
    bare = re.sub(r"(?i)^cms[\s_-]*(?=\d)", "", cell) if isinstance(cell, str) else cell
    return cells.swap_tenor(bare, locale)
