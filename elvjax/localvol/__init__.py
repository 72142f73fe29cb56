"""A basket as a one-dimensional diffusion."""
