"""The Merton kernel before the paper simplifies it: parameters by name, and any correlations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Real

from elvjax.errors import InputError
from elvjax.kernels.gaussian import MatrixGaussian, correlation_root
from elvjax.kernels.kernel import States
from elvjax.kernels.merton import Merton, poisson_rule, poisson_terms
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import concrete_check

# One number, or one for each name in an array or a list.
ByName = Any


class GeneralMerton(eqx.Module):
    """X_i = drift_i + vol_i W_i(years) + the sum of n_i jumps of size N(jump_mean_i, jump_vol_i^2).

    `correlation` is the matrix of the W_i. Each other parameter is one number or one a name. With
    `common_counter` all names have one Poisson count, and so one intensity; without, the counts
    are independent. The names differ in law, so this kernel serves collocation, Monte Carlo and
    the closed-form moments, not the quadrature. `terms` is as for `Merton`. Grzelak, Jablecki and
    Gatarek, equation 2.8.
    """

    vol: ByName
    correlation: Any
    intensity: ByName
    jump_mean: ByName
    jump_vol: ByName
    years: Real[ArrayLike, ""] = 1.0
    common_counter: bool = eqx.field(static=True, default=True)
    terms: int = eqx.field(static=True, default=0)

    def __post_init__(self) -> None:
        require_float64()
        object.__setattr__(self, "terms", poisson_terms(self.intensity, self.years, self.terms))
        for name in ("vol", "correlation", "intensity", "jump_mean", "jump_vol", "years"):
            object.__setattr__(self, name, jnp.asarray(getattr(self, name), float))

    def __check_init__(self) -> None:
        shape = np.shape(self.correlation)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"correlation has shape {shape}. Give a square matrix, a row a name.")
        for name in ("vol", "intensity", "jump_mean", "jump_vol"):
            if np.shape(getattr(self, name)) not in ((), shape[:1]):
                raise InputError(f"{name} must be one number, or {shape[0]}: one for each name.")
        if self.common_counter and np.ndim(self.intensity):
            raise InputError(
                "A common counter has one intensity. Give one number, or common_counter=False."
            )
        self.check()

    @concrete_check
    def check(self) -> None:
        """Refuse parameters that describe no distribution. Traced ones cannot be checked."""
        matrix = np.asarray(self.correlation)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self)):
            raise InputError("A parameter of the kernel is NaN or infinite. Give finite numbers.")
        if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
            raise InputError("correlation must be symmetric, with ones on its diagonal.")
        if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
            raise InputError(
                f"correlation has the eigenvalue {least:.3g}, so no variables have these "
                "correlations. Move its entries toward 0 until no eigenvalue is negative."
            )
        if np.min(np.multiply(self.vol, self.years)) <= 0:
            raise InputError("vol and years must be positive.")
        if np.min(self.intensity) < 0:
            raise InputError("intensity cannot be negative. Give 0 for no jumps.")

    def is_valid(self) -> Bool[Array, ""]:
        """Whether `check` would pass, as an array that may be traced."""
        return self.states().are_in_range() & MatrixGaussian(self.correlation).is_valid()

    def by_name(self) -> Merton:
        """Each name's own process, as one `Merton` whose parameters have an axis of names."""
        fields = self.vol, 0.0, self.intensity, self.jump_mean, self.jump_vol, self.years
        names = np.shape(self.correlation)[0]
        return Merton(*(jnp.broadcast_to(x, names) for x in fields), terms=self.terms)

    def _mean_counts(self) -> Float[Array, "*name"]:
        """The expected number of jumps of the common counter, or of each name's."""
        mean = jnp.multiply(self.intensity, self.years)
        return mean if self.common_counter else jnp.broadcast_to(mean, len(self._covariance()))

    def _covariance(self) -> Float[Array, "name name"]:
        vols = jnp.asarray(self.by_name().vol)
        return jnp.outer(vols, vols) * self.correlation * self.years

    def _log_jump(self, powers: Float[Array, "*n name"]) -> Float[Array, "*n name"]:
        """ln E[exp(power J)] of one jump."""
        means, vols = (jnp.broadcast_to(x, powers.shape) for x in (self.jump_mean, self.jump_vol))
        return powers * means + (powers * vols) ** 2 / 2

    def states(self) -> States:
        """Each name's own law: the fields have a leading axis of names."""
        return jax.vmap(Merton.states)(self.by_name())

    def expectation(self, powers: Real[ArrayLike, "*n name"]) -> Float[Array, "*n"]:
        """E[exp(sum of powers_i X_i)] in closed form: the paper's Lemma 3.1, for any number.

        A name that appears twice in a product takes the sum of its two powers.
        """
        powers = jnp.asarray(powers, float)
        jumps = self._log_jump(powers)
        if self.common_counter:
            jumps = jumps.sum(axis=-1, keepdims=True)
        diffusion = jnp.sum(powers @ self._covariance() * powers, axis=-1) / 2
        compound = jnp.expm1(jumps) @ jnp.atleast_1d(self._mean_counts())
        return jnp.exp(powers @ self.by_name().drift() + diffusion + compound)

    def exponential_moments(self, powers: Float[Array, " name"]) -> tuple[Array, Array, Array]:
        """As `distribution.exponential_moments`. Separate counters make one state."""
        links = self._covariance() * jnp.outer(powers, powers)
        singles = powers * self.by_name().drift() + jnp.diag(links) / 2
        if self.common_counter:
            counts, probabilities = poisson_rule(self._mean_counts(), self.terms)
            once, twice = (jnp.outer(counts, self._log_jump(n * powers)) for n in (1, 2))
        else:
            probabilities, rate = jnp.ones(1), self._mean_counts()[None]
            once, twice = (rate * jnp.expm1(self._log_jump(n * powers[None])) for n in (1, 2))
        return (
            probabilities,
            singles[None] + once,
            links[None] + jax.vmap(jnp.diag)(twice - 2 * once),
        )

    def sample(self, key: PRNGKeyArray, paths: int, names: int) -> Float[Array, "path name"]:
        """Exact draws of X by path and name. `names` must be the size of the correlation matrix."""
        own = self.by_name()
        drift, vol, jump_mean, jump_vol = (
            jnp.atleast_2d(x) for x in (own.drift(), own.vol, own.jump_mean, own.jump_vol)
        )
        size = np.shape(self.correlation)[0]
        if names != size:
            raise InputError(f"The kernel has {size} names, not {names}. Give one marginal a name.")
        diffusion_key, count_key, size_key = jax.random.split(key, 3)
        normals = jax.random.normal(diffusion_key, (paths, names))
        brownian = (
            normals @ correlation_root(jnp.asarray(self.correlation)).T * jnp.sqrt(self.years)
        )
        shape = (paths, 1 if self.common_counter else names)
        counts = jax.random.poisson(count_key, self._mean_counts(), shape)
        scatter = jnp.sqrt(counts) * jax.random.normal(size_key, (paths, names))
        return drift + vol * brownian + counts * jump_mean + scatter * jump_vol
