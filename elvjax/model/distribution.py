"""The arrays of a model, or of one of its baskets, that quoted vols can move."""

from typing import Any, NamedTuple

from jaxtyping import Float

from elvjax.programs.tracing import array_library


class Distribution(NamedTuple):
    """The marginals' log slopes and the kernels' parameters, or a gradient in them.

    `index_slopes` are those of a model's `index_surface`. A basket has none apart from its legs'.
    """

    log_slopes: Float[Any, "name expiry slope"]
    kernels: Any
    fund_parameters: Any
    index_slopes: Float[Any, "index expiry slope"] | None = None

    @property
    def all_slopes(self) -> Float[Any, "ticker expiry slope"]:
        """The members' log slopes, and then the indices'."""
        if self.index_slopes is None:
            return self.log_slopes
        both = self.log_slopes, self.index_slopes
        return array_library(both).concatenate(both)

    def with_all_slopes(self, slopes: Float[Any, "ticker expiry slope"]) -> "Distribution":
        members = len(self.log_slopes)
        of_indices = None if self.index_slopes is None else slopes[members:]
        return self._replace(log_slopes=slopes[:members], index_slopes=of_indices)


def distribution(of: Any) -> Distribution:
    """Return that part of a `Model` or a `BasketModel`."""
    term, indices = of.kernels, getattr(of, "index_surface", None)
    slopes = of.surface.marginals.log_slopes, indices and indices.marginals.log_slopes
    return Distribution(slopes[0], term.kernels, term.fund_parameters, slopes[1])
