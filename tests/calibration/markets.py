"""Markets made from others."""

import dataclasses


def changed(market, ticker, change):
    slices = tuple(change(part) if part.ticker == ticker else part for part in market.slices)
    return dataclasses.replace(market, slices=slices)


def scaled(factor):
    def change(part):
        keys = ("vols", "bid_vols", "ask_vols")
        return dataclasses.replace(part, **{key: factor * getattr(part, key) for key in keys})

    return change


def only(market, *expiries):
    """The market with its indices quoted at these expiries alone."""
    kept = (s for s in market.slices if s.ticker not in market.indices or s.label in expiries)
    return dataclasses.replace(market, slices=tuple(kept))
