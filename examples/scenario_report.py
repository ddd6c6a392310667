"""Scenarios, risk and a report from a script, on the made-up sample."""

import tempfile
from pathlib import Path

import ql_cms


def main(folder: Path) -> None:
    market = ql_cms.load_market(ql_cms.SAMPLE)
    trades = ql_cms.load_trades(ql_cms.SAMPLE / "trades.csv", market)  # or legs of your own
    model = ql_cms.Model("implied", {"correlation_decay": 0.03})

    shifts = {
        "rates up": {"all rates": 0.0025},
        "vols up": {"vol/*": 0.0010},
        "long swaps up": {"EURIBOR6M/swap/*/[2-6]0Y": 0.0025},
    }
    stressed = ql_cms.apply_scenarios(trades, market, model, scenarios=shifts, by_trade=True)
    print(stressed["scenarios"])
    ql_cms.write_report(folder / "scenarios.html", stressed)

    risk = ql_cms.measure_risk(trades, market, model, only=["delta", "vega"])
    print(risk["trades"])
    ql_cms.write_results(folder / "risk.xlsx", risk)
    print("written:", folder / "scenarios.html", folder / "risk.xlsx")


if __name__ == "__main__":
    main(Path(tempfile.mkdtemp(prefix="ql-cms-")))
