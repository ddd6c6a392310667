"""Whether work on speed has moved a price: python benchmarks/agreement.py REVISION

Every coupon's rate in this tree is compared with that at a git revision, on the real markets.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import QuantLib as ql
from common import EUR, SHARED, USD, require_markets, spread_accrual

import ql_cms

LIMIT = 0.01e-4
ROOT = Path(__file__).parents[1]
MODELS = {
    "default": {},
    "implied, continued": {"name": "implied", "wings": "continued"},
    "SABR": {"smile": "sabr"},
    "swap yield, power": {"name": "swap-yield", "wings": "power"},
}


def long_collars(market):
    """Quarterly for 30 years, on short and long rates."""
    start = market.as_of + 35
    dates = ql.MakeSchedule(start, start + ql.Period("30Y"), ql.Period("3M"), calendar=ql.TARGET())
    return [
        ql.CmsLeg([1e6], dates, market.swap_index(tenor), ql.Actual360(), caps=[cap], floors=[0.0])
        for tenor in ("2Y", "10Y", "30Y")
        for cap in (0.01, 0.06)
    ]


def rates():
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    books = {EUR: ("eur_1000", "eur_small"), USD: ("usd_small",)}
    for folder in sorted(path.parent for path in SHARED.glob("markets/*/market.toml")):
        for name, terms in MODELS.items():
            model = ql_cms.Model(**terms, parameters={"spread_correlation": 0.85})
            market = ql_cms.load_market(folder, model.smile)
            trades = {"long collars": long_collars(market)}
            for file in books.get(folder, ()):
                trades[file] = ql_cms.load_trades(SHARED / "books" / f"{file}.csv", market)
            if folder in books:
                trades["spread accrual"] = [spread_accrual(market)]
            pricers = model.on(market).pricers
            for label, legs in trades.items():
                found = ql_cms.Book(legs, pricers, market.discount_curve).coupons().rate
                yield f"{folder.name}; {name}; {label}", found.astype(float)


def rates_in(tree, file):
    environment = os.environ | {"PYTHONPATH": str(tree)}
    subprocess.run([sys.executable, __file__, "--save", file], env=environment, check=True)
    with np.load(file) as found:
        return dict(found)


def main(revision):
    require_markets()
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "-C", ROOT, "archive", revision, "ql_cms"]
        archive = subprocess.run(git, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        before, now = (rates_in(tree, Path(folder) / "rates.npz") for tree in (folder, ROOT))
    rows = [(case, len(now[case]), np.abs(now[case] - before[case]).max()) for case in now]
    print(ql_cms.Table.from_rows(("case", "coupons", "worst gap"), rows))
    if not (worst := np.max([row[2] for row in rows])) < LIMIT:
        raise SystemExit(f"a rate has moved by {worst * 1e4:.4f} bp")
    print(f"no rate has moved by more than {worst * 1e4:.6f} bp (at most 0.01)")


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "--save":
        np.savez(sys.argv[2], **dict(rates()))
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        raise SystemExit(__doc__)
