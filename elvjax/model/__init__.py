"""The calibrated model, and its view of one basket."""
