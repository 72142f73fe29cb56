"""The engine `local-vol-mc`: paths of a basket's level on its local volatility."""
