"""The distribution of a weighted sum of stocks at one date."""
