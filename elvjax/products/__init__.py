"""Contract terms, checked when built, and each payoff as the engines take it."""
