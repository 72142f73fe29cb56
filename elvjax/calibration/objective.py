"""The least-squares objective by which one expiry's kernel is fitted to the indices' smiles."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.basket import quadrature
from elvjax.basket.legs import Legs
from elvjax.calibration.families import Family, family
from elvjax.calibration.moments import moment_residuals
from elvjax.kernels.copula import Copula
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.pattern import FactorPattern
from elvjax.kernels.template import KernelTemplate
from elvjax.marginals.marginal import Marginal
from elvjax.model.source import Settings
from elvjax.numerics.black import vol_misfit
from elvjax.numerics.curvature import BoundedCurvature, Curvature, GaussNewton

# The pull toward the prior, per unit of a parameter, where two moments stand for the quotes.
_PULL_OF_MOMENTS = 5e-5
# The share of the correlations' mean logit that is taken out of the pull.
_FREE_LEVEL = 0.99
# A fund's two parameters have its own smile to fix them, and take this share of the pull.
_PULL_ON_FUNDS = 1 / 3
# In vol: an excess over a calendar band counts in full up to about this.
_USUAL_EXCESS = 2e-3
# The most legs for which a search takes the exact pricer's own slopes.
_MOST_SEARCHED_EXACTLY = 8


class CalendarBand(NamedTuple):
    """Bounds on an index's errors in vol that keep the model free of calendar arbitrage.

    At each strike, `lowest` lies halfway, in log price, from this expiry's option to that of the
    expiry before, and `highest` halfway to that of the expiry after. If every expiry's prices stay
    within their band, prices rise with the expiry.
    """

    lowest: Float[Array, "*expiry strike"]
    highest: Float[Array, "*expiry strike"]
    weights: Float[Array, "*expiry strike"]

    def residuals(self, errors: Float[Array, " strike"]) -> Float[Array, " strike"]:
        """Return each vol error's weighted excess over the band: negative below it, 0 inside.

        A large excess counts only by its logarithm. It means that the members rule out a wing that
        the index's surface has only extrapolated, and must not drag the fit off the quotes.
        """
        above, below = jax.nn.relu(errors - self.highest), jax.nn.relu(self.lowest - errors)
        return self.weights * _USUAL_EXCESS * jnp.arcsinh((above - below) / _USUAL_EXCESS)


class Target(eqx.Module):
    """The vols that one index should have at one expiry, and the members that must produce them.

    `members` are the stocks' marginals, `amounts` their shares of the index's forward, and `own`
    the index's own fitted smile. `scheme` and `batches` say which pricer values the index. `pull`
    is the weight of the prior, in vol per unit of a parameter. `corrections` are added to the
    errors in vol: see `corrected`.
    """

    members: Marginal
    own: Marginal
    amounts: Float[Array, "*expiry leg"]
    pattern: FactorPattern | None
    factor_scales: Float[Array, "*expiry state factor"] | None
    years: Float[Array, "*expiry"]
    log_moneyness: Float[Array, "*expiry strike"]
    vols: Float[Array, "*expiry strike"]
    weights: Float[Array, "*expiry strike"]
    pull: Float[Array, "*expiry"]
    corrections: Float[Array, "*expiry strike"]
    band: CalendarBand | None
    batches: Int[Array, "*expiry"]
    scheme: quadrature.Scheme = eqx.field(static=True)

    @property
    def is_corrected(self) -> bool:
        """Whether the index may need the exact pricer, but is too large for a search to use it."""
        return self.scheme == "either" and self.amounts.shape[-1] > _MOST_SEARCHED_EXACTLY


class Problem(NamedTuple):
    """Defines the kernels' least-squares problem without its data, as a static argument of `jit`.

    A parameter vector holds the kernel's own parameters, and then `fund_parameters` more: two for
    each quoted fund, which adjust the correlation pattern among its members. `template` is set if
    the user gave a kernel of their own.
    """

    settings: Settings
    fund_parameters: int = 0
    template: KernelTemplate | None = None

    @staticmethod
    def of(
        settings: Settings, pattern: FactorPattern | None, template: KernelTemplate | None
    ) -> "Problem":
        """Return the `Problem` with as many fund parameters as `pattern` needs, if there is one.

        A user's own objective has the default one's parameters and prior.
        """
        if settings.objective == "own":
            settings = dataclasses.replace(settings, objective="quotes")
        return Problem(settings, 0 if pattern is None else pattern.fitted, template)

    @property
    def family(self) -> Family | KernelTemplate:
        """Return the object that builds a kernel from unbounded parameters.

        It is the user's `template` if there is one, and else the built-in family of the settings.
        """
        return self.template or family(self.settings)

    @property
    def smoothed(self) -> bool:
        """Whether kernels are fitted to the index's spline surface, and not to its raw quotes."""
        return self.settings.smile == "spline"

    @property
    def banded(self) -> bool:
        """Return whether the fit penalises errors that could leave a calendar arbitrage.

        It does for the built-in regimes kernel fitted to a spline surface. No other kernel is
        flexible enough.
        """
        return self.smoothed and (self.settings.kernel, self.template) == ("regimes", None)

    def curvature(self, targets: tuple[Target, ...]) -> Curvature:
        """Return how the search and the optimum's derivative take the loss's second derivatives.

        The prior keeps J'J regular, so the Hessian is bounded below by it. J'J alone serves the
        exact pricer, whose second derivatives are dear and rough. The fit to moments has next to no
        prior, and takes the Hessian as it is.
        """
        if self.settings.objective == "moments":
            return Curvature(secant=True)
        is_quick = all(one.scheme == "cumulants" or one.is_corrected for one in targets)
        return (BoundedCurvature if is_quick else GaussNewton)(secant=True)

    def start(self) -> Float[np.ndarray, " parameter"]:
        """Return the centre of the prior."""
        return np.append(self.family.start(), np.zeros(self.fund_parameters))

    def first_starts(self) -> list[Float[np.ndarray, " parameter"]]:
        """Return the points from which to search where no neighbour is fitted yet."""
        kind = self.family
        others = map(kind.unbounded, kind.other_starts) if isinstance(kind, Family) else ()
        return [self.start(), *(np.append(one, np.zeros(self.fund_parameters)) for one in others)]

    def unpack(
        self, parameters: Float[Array, " parameter"]
    ) -> tuple[Kernel, Float[Array, " strength"] | None]:
        """Return the kernel that a vector encodes, and its funds' parameters if it has any."""
        numbers, fund_parameters = jnp.split(parameters, [len(parameters) - self.fund_parameters])
        return self.family.kernel(numbers), fund_parameters if self.fund_parameters else None

    def residuals(
        self, parameters: Float[Array, " parameter"], targets: tuple[Target, ...]
    ) -> Float[Array, " residual"]:
        """Return the residuals whose sum of squares one expiry's kernel search minimises.

        They are every index's `errors`, and then the `prior`.
        """
        errors = self.errors(*self.unpack(parameters), targets)
        return jnp.append(errors, self.prior(parameters, targets[0].pull))

    def errors(
        self, kernel: Kernel, fund_parameters: Array | None, targets: tuple[Target, ...]
    ) -> Float[Array, " error"]:
        """Return the part of one expiry's residuals that the indices' quotes give."""
        return jnp.concatenate([self._misses(kernel, fund_parameters, one) for one in targets])

    def prior(
        self, parameters: Float[Array, " parameter"], pull: Float[ArrayLike, ""]
    ) -> Float[Array, " parameter"]:
        """Return the residuals of a ridge penalty on the distance from the prior's centre.

        It makes the optimum unique and its derivative bounded. Nearly all of the correlations' mean
        logit is left out of that distance. So the prior speaks of the smile's shape alone, and does
        not fight a crash.
        """
        pull = pull if self.settings.objective == "quotes" else _PULL_OF_MOMENTS
        return jnp.asarray(pull * jnp.matmul(self._prior_matrix(), parameters - self.start()))

    def _prior_matrix(self) -> Float[np.ndarray, "parameter parameter"]:
        """Return the map from a distance to the prior's residuals, per unit of pull.

        Nothing is known of the parameters of a user's own kernel, so all are pulled alike.
        """
        own, kind = len(self.family.start()), self.family
        matrix = np.diag(np.repeat([1.0, _PULL_ON_FUNDS], [own, self.fund_parameters]))
        if isinstance(kind, Family) and kind.levels:
            matrix[np.ix_(kind.levels, kind.levels)] -= _FREE_LEVEL / len(kind.levels)
        return matrix

    def _misses(self, kernel: Kernel, fund_parameters: Array | None, target: Target) -> Array:
        """Return one index's part of the residuals.

        Under the "quotes" objective they are its weighted errors in vol, and then the penalties of
        its calendar band if it has one. Under "moments" they are its errors in standard deviation
        and skewness.
        """
        if self.settings.objective == "moments":
            as_printed = self.settings.nodes > 0
            return moment_residuals(kernel, target.members, target.amounts, target.own, as_printed)
        scheme = "cumulants" if target.is_corrected else target.scheme
        errors = _errors(kernel, fund_parameters, target, scheme) + target.corrections
        misses = target.weights * errors
        return jnp.append(misses, target.band.residuals(errors)) if target.band else misses


def corrected(
    kernel: Kernel, fund_parameters: Array | None, targets: tuple[Target, ...]
) -> tuple[Target, ...]:
    """Return the targets with a large index's `corrections`: exact less quick, in vol.

    This is defect correction. The quick pricer gives the slopes, and with these added it has the
    exact one's values at this kernel. No derivative passes through them: their own slopes are
    mostly the noise of the exact pricer's rule.
    """

    def correct(target: Target) -> Target:
        held = jax.lax.stop_gradient((kernel, fund_parameters, target))
        gaps = _errors(*held, "either") - _errors(*held, "cumulants")
        return dataclasses.replace(target, corrections=gaps)

    return tuple(correct(one) if one.is_corrected else one for one in targets)


def _errors(
    kernel: Kernel, fund_parameters: Array | None, target: Target, scheme: quadrature.Scheme
) -> Float[Array, " strike"]:
    """Return the model's vols less the target's. Prices become vols, exactly to first order."""
    copula = Copula.of(kernel, target.pattern, fund_parameters, target.factor_scales)
    legs, gaps = Legs.of(target.members, target.amounts), jnp.expm1(target.log_moneyness)
    values = quadrature.time_values(legs, copula, gaps, scheme, target.batches)
    return vol_misfit(values, target.log_moneyness, target.vols, target.years)
