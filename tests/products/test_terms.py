import dataclasses
import datetime

import jax.numpy as jnp
import pytest

import elvjax as elv
from elvjax.products.catalogue import product_from_terms

CALL = {"basket": "A", "type": "call", "strike": 100, "expiry": 1}


def test_the_text_of_a_table_gives_the_same_product_as_python():
    row = {
        "Product": "Asian", "basket": "UNH=1, HD=-2.5,KO", "type": "P", "strike": " 110% ",
        "expiry": "2027-03-19", "fixings": "0.25;6m", "Past Fixings": "101;99.5", "barrier": "",
        "notional": "1e3", "knock": None,
    }  # fmt: skip
    assert product_from_terms(row) == elv.Asian(
        basket={"UNH": 1, "HD": -2.5, "KO": 1}, type="put", strike="110%", notional=1000,
        expiry=datetime.date(2027, 3, 19), fixings=[0.25, "6m"], past_fixings=[101, 99.5],
    )  # fmt: skip


@pytest.mark.parametrize(
    ("given", "read"),
    [(12, 12), ("12", 12), (12.0, 12), (0.5, (0.5,)), ([1], (1.0,)), ("Continuous", "continuous")],
)
def test_a_whole_number_is_a_count_and_any_other_a_date(given, read):
    assert elv.Asian(**CALL, fixings=given).fixings == read


def test_checked_terms_pass_the_checks_again():
    note = elv.Autocallable(
        basket="A", expiry="1y", observations=2, autocall="100%;95%", coupon="2%", memory="yes"
    )
    assert dataclasses.replace(note) == note
    assert note.autocall == ("100%", "95%")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"product": "europian"}, "Did you mean 'european'"),
        ({"product": None}, "no `product`"),
        ({"strike": None}, "no `strike`"),
        ({"strik": 1}, "Did you mean 'strike'"),
        ({"type": "straddle"}, "call, put"),
        ({"strike": float("nan")}, "`strike` is nan"),
        ({"strike": [90, 100]}, "one finite number"),
        ({"strike": True}, "one finite number"),
        ({"expiry": -0.5}, "in the past"),
        ({"expiry": "soon"}, "not an expiry"),
        ({"notional": "5%"}, "not a percentage"),
        ({"basket": {}}, "basket is empty"),
        ({"basket": "A=1,A=2"}, "names A twice"),
        ({"basket": "A=x"}, "basket.A"),
        ({"product": "barrier", "barrier": 120, "knock": "up"}, "up-and-out"),
        ({"product": "bermudan", "exercises": 0}, "has 0 dates"),
        ({"product": "bermudan", "exercises": "continuous"}, "Unknown exercises"),
        ({"product": "asian"}, "needs `fixings`"),
        ({"product": "asian", "fixings": "continuous", "past_fixings": [99]}, "averaged_for"),
        ({"product": "best-of", "on": "value", "underlying": "best-of"}, "performance"),
        ({"product": "best-of", "on": "performance", "initial": "B=90"}, "for each of A"),
        ({"product": "note", "type": None, "protection": 90}, 'write "90%"'),
        ({"product": "note", "type": None, "calls": 4, "call_price": [1, 1]}, "2 values for 4"),
        ({"product": "autocallable", "type": None, "observations": 4, "memory": 2}, "true or"),
    ],
)
def test_bad_terms_are_refused_by_name(terms, message):
    with pytest.raises(elv.InputError, match=message):
        product_from_terms({"product": "european"} | CALL | terms)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [(lambda x: max(x[0], 0), "jax.numpy"), (lambda x: jnp.diff(x), "one amount"), (1, "function")],
)
def test_a_path_payoff_is_tried_when_it_is_built(payoff, message):
    with pytest.raises(elv.InputError, match=message):
        elv.PathPayoff(basket="A", expiry=1, dates=4, payoff=payoff)
