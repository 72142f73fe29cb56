"""The dependence between stocks."""
