"""From a market to a model, and the derivative of that step."""
