"""A sub-basket of the real Dow, against bumping its quotes and calibrating again."""

import dataclasses

import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

TERMS = {"basket": "UNH,HD,GS,MSFT,CRM", "type": "call", "strike": "100%", "expiry": "1y"}
BUMP = 0.001


def bumped(market, ticker, by):
    def shift(part):
        vols = {key: getattr(part, key) + by for key in ("vols", "bid_vols", "ask_vols")}
        return dataclasses.replace(part, **vols) if part.ticker == ticker else part

    return dataclasses.replace(market, slices=tuple(map(shift, market.slices)))


@pytest.fixture(scope="module")
def models(data):
    """The model, and a pair with each ticker's quotes bumped up and down."""
    folder = data / "dow_2021-12-08"
    market = elv.read_market(folder / "quotes.csv", weights=folder / "weights.csv", index="DJX")
    return elv.calibrate(market).model, {
        ticker: [elv.calibrate(bumped(market, ticker, by)).model for by in (BUMP, -BUMP)]
        for ticker in ("DJX", "UNH")
    }


@pytest.mark.parametrize(
    "product",
    [
        elv.European(**TERMS),
        elv.Barrier(**TERMS, barrier="130%", knock="up-and-out"),
        elv.Asian(**TERMS, fixings=12),
    ],
    ids=lambda product: product.product,
)
def test_vega_matches_calibrating_again(models, product):
    model, bumps = models
    vega = elv.greeks(model, product, "vega").vega
    for ticker, both in bumps.items():
        up, down = (elv.price(one, product).value for one in both)
        assert vega[ticker] == pytest.approx(0.01 * (up - down) / (2 * BUMP), rel=0.02)
