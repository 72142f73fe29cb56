"""Prices, smiles and Greeks: picks an engine for a product."""
