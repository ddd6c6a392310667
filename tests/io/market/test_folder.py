import datetime
import pickle
from dataclasses import astuple

import pytest

from ql_cms.errors import CmsError
from ql_cms.io.market.folder import read_market

CURVES = "curve,instrument,start,tenor,quote\nESTR,ois,2D,1Y,0.02\nEURIBOR6M,swap,2D,1Y,0.03\n"
VOLS = "expiry,tenor,strike_offset_bp,vol,vol_type,shift\n"
ATM = VOLS + "1Y,2Y,0,0.008,normal,\n"
FIXINGS = "index,date,rate\n"
SPREADS = "maturity,tenor,bid,ask\n"
CORRELATIONS = "tenor,tenor2,expiry,strike,correlation\n"


def plain(records):
    return [astuple(record)[:-1] for record in records]


def test_every_file_of_a_folder_is_read_into_plain_data(folder):
    data = read_market(
        folder(
            'caplet_volatility = "80bp"\n[sabr]\nbeta = 0.3\nshift = 0.02\n',
            curves=CURVES + "estr,OIS,2d,12m,2%\nEuribor 3M,future,Jun-25,3M,2.5%\n",
            swaption_vols=ATM + "12M,2y,-12.5,81bp,Normal,0\n",
            fixings=FIXINGS + "10y,2025-01-02,2%\nCMS 2Y,2025-01-02,0\n€STR,2025-01-15,0.03\n",
            cms_spreads=SPREADS + "5Y,10Y,20bp,0.0025\n",
            correlations=CORRELATIONS + "10Y,2Y,,,80%\n30Y,2Y,5Y,25bp,-0.1\n",
        )
    )
    assert [(quote.name, quote.quote) for quote in data.curves] == [
        ("ESTR/ois/2D/1Y", 0.02),
        ("EURIBOR6M/swap/2D/1Y", 0.03),
        ("EURIBOR3M/future/2025-06/3M", 0.025),
    ]
    assert plain(data.vols)[1] == ("1Y", "2Y", -0.00125, 0.0081, "normal", 0.0)
    assert [fixing.index for fixing in data.fixings] == ["CMS10Y", "CMS2Y", "ESTR"]
    assert plain(data.cms_spreads) == [("5Y", "10Y", 0.002, 0.0025)]
    assert plain(data.correlations) == [
        ("10Y", "2Y", None, None, 0.8),
        ("30Y", "2Y", "5Y", 0.0025, -0.1),
    ]
    assert (data.sabr_beta, data.sabr_shift, data.caplet_volatility) == (0.3, 0.02, 0.008)
    assert data.as_of == datetime.date(2025, 1, 15)
    assert pickle.loads(pickle.dumps(data)) == data


@pytest.mark.parametrize(
    "matrix",
    [
        "ATM vols\n;24m;10y\n1y;25%;0,2\n5y;;18%\n",
        "2Y,Expiry,10Y,note\n0.25,1Y,0.2,x\n,5Y,0.18,\n",
        [[None, "2Y", "10Y"], ["1Y", 0.25, 0.2], ["5Y", None, 0.18]],
    ],
)
def test_a_matrix_takes_its_type_and_shift_from_the_settings(folder, save, matrix):
    path = folder('vol_type = "shifted lognormal"\nshift = 0.01\n')
    (path / "swaption_vols.csv").unlink()
    save(matrix, "swaption_vols.xlsx" if isinstance(matrix, list) else "Swaption_Vols.CSV")
    assert plain(read_market(path).vols) == [
        ("1Y", "2Y", 0.0, 0.25, "lognormal", 0.01),
        ("1Y", "10Y", 0.0, 0.2, "lognormal", 0.01),
        ("5Y", "10Y", 0.0, 0.18, "lognormal", 0.01),
    ]


@pytest.mark.parametrize(
    ("stem", "content", "message"),
    [
        ("curves", CURVES + "ESTR,ois,2D,12M,0.021", "4, column quote: .* conflicts .* line 2"),
        ("curves", CURVES + "ESTR,ois,2D,2Y,5", "4, column quote: '5' would be 500%"),
        ("curves", CURVES + "ESTR,swap,2D,2Y,2%", "4, column instrument"),
        ("curves", CURVES + "ESTER,ois,2D,2Y,2%", "4, column curve: .* did you mean ESTR"),
        ("curves", CURVES + "SOFR,ois,2D,2Y,2%", "4, column curve: SOFR is not an index of EUR"),
        ("curves", CURVES + "ESTR,ois,1Y,2Y,2%", "4, column start"),
        ("curves", CURVES + "ESTR,future,2D,3M,2%", "4, column start"),
        ("curves", CURVES + "ESTR,future,2025-06,3M,975", "4, column quote"),
        ("curves", CURVES + "EURIBOR6M,fra,3M,9M,2%", "4, column tenor: must be 6M"),
        ("curves", CURVES + "ESTR,discount_factor,0D,2Y,0.9", "4, column instrument: ESTR mixes"),
        ("curves", CURVES + "X,discount_factor,0D,2Y,-0.9", "4, column quote"),
        ("swaption_vols", VOLS + "1Y,2Y,0,85,normal,", "2, column vol: 85 is implausible"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0.85,normal,", "2, column vol: 0.85 is implausible"),
        ("swaption_vols", VOLS + "1Y,2Y,0,25,lognormal,", "2, column vol: 25 is implausible"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0.008,lognormal,", "2, column vol"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0,normal,", "2, column vol"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0.008,normal,1%", "2, column shift: does not apply"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0.2,shifted lognormal,", "2, column shift: is needed"),
        ("swaption_vols", VOLS + "1Y,2Y,50,0.008,normal,", "2, .* no vol at offset 0"),
        ("swaption_vols", ATM + "1Y,2Y,0.005,0.008,normal,", "3, .* in bp"),
        ("swaption_vols", ATM + "1Y,2Y,0,0.009,normal,", "3, column vol: .* conflicts"),
        ("swaption_vols", ATM + "1Y,5Y,0,0.2,lognormal,", "3, column vol_type"),
        ("swaption_vols", VOLS + "1Y,2Y,0,0.2,black,1%\n1Y,2Y,5,0.2,black,2%", "3, column shift"),
        ("swaption_vols", "expiry,2Y,5Y\n1Y,0.008,85", "2, column 5Y: 85 is implausible"),
        ("swaption_vols", "expiry,2Y,24M\n1Y,0.008,0.007", "1, .* appears twice"),
        ("swaption_vols", "tenor,1Y,5Y\n2Y,0.008,0.007", "1, .* expiries must run down"),
        ("fixings", FIXINGS + "ESTR,2025-01-14,2", "2, column rate"),
        ("fixings", FIXINGS + "10Y,2025-01-10,2%\nCMS10Y,2025-01-10,3%", "3, .* conflicts"),
        ("cms_spreads", SPREADS + "5Y,10Y,25bp,20bp", "2, column bid: .* above"),
        ("cms_spreads", SPREADS + "5Y,10Y,0.1,0.2", "2, column bid: .* implausible"),
        ("correlations", CORRELATIONS + "10Y,2Y,,,80", "2, column correlation"),
        ("correlations", CORRELATIONS + "10Y,120M,,,0.8", "2, column tenor2"),
        ("correlations", CORRELATIONS + "10Y,2Y,,,0.8\n2Y,10Y,,,0.7", "3, .* conflicts"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_bad_quote_is_refused(folder, stem, content, message):
    with pytest.raises(CmsError, match=f"{stem}.csv, line {message}"):
        read_market(folder(**{stem: content}))


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("[sabr]\nbta = 1", "line 6, key sabr.bta: .* did you mean sabr.beta"),
        ("[sabr]\nbeta = 2", "line 6, key sabr.beta"),
        ("caplet_volatility = 80", "line 5, key caplet_volatility: 80 is implausible"),
        ("caplet_volatility = nan", "not a number"),
        ("caplet_shift = 0.01", "only with caplet_volatility"),
        ("shift = 0.01", "shift in market.toml does not apply"),
        ("oops", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_refused(folder, toml, message):
    with pytest.raises(CmsError, match=message):
        read_market(folder(toml))


def test_a_bad_folder_is_refused(folder, save, tmp_path):
    with pytest.raises(CmsError, match="not a market's folder"):
        read_market(tmp_path / "absent")
    with pytest.raises(CmsError, match=r"market\.toml: cannot be read"):
        read_market(tmp_path)
    folder(curves=CURVES.replace("ESTR", "EONIA"), fixing=FIXINGS)
    save([["expiry"]], "swaption_vols.xlsx")
    with pytest.raises(CmsError, match=r"(?s)no quotes for ESTR.*keep one.*name it fixings\.csv"):
        read_market(tmp_path)
    save('as_of = "03/04/2025"', "market.toml")
    with pytest.raises(CmsError, match=r"(?s)currency: is missing.*line 1, key as_of.*ambiguous"):
        read_market(tmp_path)
