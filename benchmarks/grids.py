"""`ql-cms calibrate --grid` on twenty noisy spreads that another model made, for each parameter."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from common import EUR, USD, require_markets

import ql_cms
from ql_cms.cli.main import main

NODES = [(m, t) for m in ("5Y", "10Y", "15Y", "20Y", "30Y") for t in ("2Y", "5Y", "10Y", "30Y")]
FITS = {
    "mean_reversion": [],
    "thickness": ["--wings", "power"],
    "basis_beta": ["--model", "implied-linear"],
    "sabr_beta": ["--smile", "sabr"],
}


def write_made_up_spreads(folder, path):
    """From the implied mapping, each up to 0.5 bp off, in a 2 bp market."""
    market = ql_cms.load_market(folder)
    funding = market.index("EURIBOR3M" if folder == EUR else "SOFR")
    blank = [(*node, 0.0, 0.0) for node in NODES]
    quotes = ql_cms.CmsSpreadQuotes(blank, market.swap_index, funding, market.discount_curve)
    other = ql_cms.Model("implied", {"correlation_decay": 0.02}).on(market).cms_pricer
    mids = 1e4 * quotes.fair_spreads(other) + np.random.default_rng(0).uniform(-0.5, 0.5, 20)
    rows = [f"{m},{t},{mid - 1}bp,{mid + 1}bp" for (m, t), mid in zip(NODES, mids, strict=True)]
    path.write_text("\n".join(["maturity,tenor,bid,ask", *rows]))


if __name__ == "__main__":
    require_markets()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spreads.csv")
        for folder in (EUR, USD):
            write_made_up_spreads(folder, path)
            for name, options in FITS.items():
                files = ["--market", str(folder), "--quotes", str(path), "--format", "json"]
                out, start = io.StringIO(), time.process_time()
                with contextlib.redirect_stdout(out):
                    main(["calibrate", *files, *options, "--fit", name, "--grid"])
                seconds, found = time.process_time() - start, json.loads(out.getvalue())
                inside, worst = found["inside"], 1e4 * found["worst_error"]
                print(folder.name, name, f"{inside} inside, worst {worst:.2f} bp, {seconds:.0f} s")
