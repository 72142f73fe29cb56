"""Quotes as arrays, and the way from raw prices to them."""
