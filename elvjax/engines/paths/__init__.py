"""The parts that every simulator of paths shares: steps, bridges, controls and cash flows."""
