"""One stock's distribution at one date, and between dates."""
