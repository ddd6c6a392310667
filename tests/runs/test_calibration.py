import ql_cms


def test_a_fit_reports_its_progress_and_leaves_todays_rates_to_be_forecast():
    market, steps = ql_cms.load_market(ql_cms.SAMPLE), []
    ql_cms.calibrate_model(market, progress=lambda _, done, total: steps.append(done))
    assert steps == list(range(len(steps))) != []
    assert not market.swap_index("10Y").hasHistoricalFixing(market.as_of)
