"""Formulas and solvers that know nothing of markets or models."""
