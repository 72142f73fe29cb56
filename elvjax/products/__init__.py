"""Contract terms, checked when built. Nothing here prices."""
