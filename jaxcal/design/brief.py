"""What all designs of one search share, and the checks of the experiment that they start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import message_of
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import if_concrete, namespace, possibly, surely
from jaxcal.base.types import Numbers
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.data.type_b import RUN_GAIN
from jaxcal.calibration.estimation.components.base import residual_component
from jaxcal.calibration.estimation.curves import Curve, frame_around
from jaxcal.calibration.estimation.options import Options
from jaxcal.calibration.estimation.setup import Roles, Setup
from jaxcal.simulation.experiment import Experiment, behaviours, instruments, planned_setup
from jaxcal.simulation.instrument import Behaviour, Instrument

FIT_OPTIONS = ("fixed", "variances", "rescale", "excess", "second_order", "relative_to", "wald", "variance_ratio")
# A variance_ratio may differ from that of the experiment by this share, as one that was typed with two digits does.
TYPED = 0.05


def with_instruments(experiment: Experiment, sides: list[Instrument], **changes: Any) -> Experiment:
    return experiment.replace(x=sides[:-1], y=sides[-1], **changes)


def with_counts(experiment: Experiment, counts: Sequence[Numbers | int | None], **changes: Any) -> Experiment:
    """With each instrument's replicates; None keeps them."""
    pairs = zip(instruments(experiment), counts, strict=True)
    return with_instruments(
        experiment, [old if m is None else old.replace(replicates=m) for old, m in pairs], **changes
    )


def noisy_in(experiment: Experiment) -> tuple[bool, ...]:
    """Whether each instrument may have a type A error."""
    sizes = ((each.sd, each.faults.get("sd_rel", 0)) for each in behaviours(experiment))
    return tuple(any(map(possibly, own)) for own in sizes)


def stated_for_each_object(experiment: Experiment) -> list[Numbers]:
    """The uncertainties and correlations that are vectors or matrices, and so belong to these very objects."""
    stated = [each.stated for each in behaviours(experiment)], experiment.corr_xy, experiment.cov_xy
    return [leaf for leaf in jax.tree.leaves(stated) if np.ndim(leaf)]


def residuals_give_sd(setup: Setup, noisy: tuple[bool, ...]) -> bool:
    """Whether y's sd is the only error, or gives that of x too, so that a fit estimates it without replicates."""
    others = setup.has_stated or (any(noisy[:-1]) and setup.variance_ratio is None)
    return residual_component(setup) is not None and not others


def true_ratio(experiment: Experiment) -> Numbers:
    """The variance of one reading of y over that of one of x."""
    x, y = behaviours(experiment)
    return (y.sd / x.sd) ** 2


def is_true_ratio(experiment: Experiment, ratio: Numbers) -> bool:
    """Whether a concrete experiment has this ``variance_ratio``."""
    return noisy_in(experiment) == (True, True) and abs(float(ratio / true_ratio(experiment)) - 1) <= TYPED


def _require_true_ratio(experiment: Experiment, ratio: Numbers) -> None:
    if not all(noisy_in(experiment)):
        raise InputError("variance_ratio is that of the two instruments' sd, squared: give both of them an sd")
    true = true_ratio(experiment)
    if surely(namespace(ratio, true).abs(ratio / true - 1) > TYPED):
        raise InputError(
            f"variance_ratio is {ratio:g}, and the instruments' sd make it {true:.4g}. The expected fit cannot allow "
            "for the bias from a wrong ratio: make them equal, or simulate it with study"
        )


@pytree
@dataclass(frozen=True)
class Brief:
    """A design has its objects' x as one row (n k,), and two rows of counts: of all predictors, and of y."""

    experiment: Experiment  # the existing objects come first
    prior: Numbers  # (draws, p); the experiment's own parameters are a prior of one
    extent: Numbers  # the lowest and the highest x that an object may take, (2,) or (2, k)
    options: Options = static()
    noisy: tuple[bool, ...] = static()
    runs: tuple[int, ...] = static()  # of each instrument, the most columns of its table; 0 without ``by_run``
    existing: int = static(0)  # the number of objects that stay as they are
    knows_ratio: bool = static(False)  # the fit is told the true ``variance_ratio``

    @classmethod
    def of(cls, experiment: Experiment, setup: Setup, extent: Numbers, prior: Numbers | None = None) -> "Brief":
        runs = tuple(int(np.max(each.replicates)) if each.stated.by_run else 0 for each in behaviours(experiment))
        prior = experiment.params[None] if prior is None else prior
        return cls(
            experiment, prior, extent, setup.options, noisy_in(experiment), runs, 0, setup.variance_ratio is not None
        )

    @property
    def given(self) -> tuple[np.ndarray, np.ndarray]:
        """The experiment's own design."""
        x = np.asarray(self.experiment.x_true)
        *predictors, y = (np.broadcast_to(each.replicates, len(x)) for each in instruments(self.experiment))
        of_x = predictors[int(np.argmax(self.noisy[:-1]))]
        return x[self.existing :].ravel(), np.stack([of_x, y])[:, self.existing :].astype(float)

    def candidate(self, x: Numbers, counts: Numbers, params: Numbers, changed: Numbers | None = None) -> Experiment:
        """The experiment of a design, whose counts need not be whole. ``changed`` (2,) says which rows to use."""
        given, xp, rows = self.experiment, namespace(x, counts), [0] * (len(self.noisy) - 1) + [1]
        x = xp.concatenate([given.x_true[: self.existing], x.reshape(-1, *given.x_true.shape[1:])])
        replicates = [
            xp.concatenate([xp.broadcast_to(side.replicates, (len(x),))[: self.existing], counts[row]])
            if noisy and (changed is None or changed[row])
            else None
            for side, noisy, row in zip(instruments(given), self.noisy, rows, strict=True)
        ]
        return with_counts(given, replicates, x_true=x, params=params)

    def curve(self, params: Array) -> Curve:
        """The model in a frame that does not move with the objects."""
        model, held, roles = self.experiment.model, self.options.fixed, Roles.of_curve(len(self.noisy))
        if held or not model.automatic_start or model.predictors > 1:
            return Curve(model, None, params[np.array(held)] if held else None, held, roles)
        middle = jnp.broadcast_to(model(jnp.mean(self.extent), params), (2,))
        return Curve(model, frame_around(model, jnp.asarray(self.extent), middle, jnp.ones(2)), None, held)


def _require_told(label: str, side: Behaviour) -> None:
    """The expected fit is that of a fit which knows the kinds of error that there are."""
    stated, faults = side.stated, side.faults
    untold = {
        "outlier_rate": "outlier_rate" in faults and "compare designs with study",
        "sd_rel": "sd_rel" in faults and not stated.two_component and "give it variance_factors='two-component'",
        "power": "power" in faults and not stated.is_power and "give it variance_factors='power'",
        "run_sd": "run_sd" in faults
        and stated.by_run in (False, "gain")
        and "give it by_run=True, or plan runs with allocate",
        "run_sd_rel": "run_sd_rel" in faults
        and RUN_GAIN not in stated.run_errors
        and "give it by_run='gain' or 'both'",
        "two-component factors with by_run": stated.by_run and stated.two_component and "compare designs with study",
    }
    for name, remedy in untold.items():
        if remedy:
            raise InputError(f"the expected fit cannot allow for the {name} of {label}: {remedy}")
    if stated.by_run and possibly(namespace(side.replicates).ptp(side.replicates)):
        raise InputError(f"with by_run, the replicates of {label} are its runs: give one concrete number")


@if_concrete()
def _require_held_at_truth(held: Numbers, true: Numbers) -> None:
    if not np.allclose(held, true, rtol=1e-9, atol=0):
        raise InputError("fixed holds a parameter at another value than the experiment's params: make them equal")


def require_linear_errors(experiment: Experiment) -> None:
    """For a search, which moves the objects and changes their number."""
    if isinstance(experiment, Experiment) and any(each.stated.has_function for each in behaviours(experiment)):
        raise InputError(
            "designs are not searched with a Covariance or variance_factors='power': compare them with expected, "
            "which can be differentiated in the objects' places"
        )


def checked_analysis(experiment: Experiment, options: dict[str, Any]) -> Setup:
    """The checked fit of the given design, were each instrument with an sd replicated."""
    validate.require_float64()
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}")
    if unknown := set(options) - set(FIT_OPTIONS):
        raise InputError(
            f"{min(unknown)} is not an option of a design. Of the options of fit it takes {', '.join(FIT_OPTIONS)}; "
            "the model and the correlations are those of the experiment"
        )
    sides, noisy = behaviours(experiment), noisy_in(experiment)
    for label, side in zip(Roles.of_curve(len(sides)).labels, sides, strict=True):
        _require_told(label, side)
    if experiment.corr_readings is not None or (experiment.excess_sd is not None and experiment.excess_rel is not None):
        raise InputError(
            "the expected fit cannot allow for corr_readings, or for both kinds of excess: compare designs with study"
        )
    relative, constant = (possibly(size) for size in (experiment.excess_rel, experiment.excess_sd))
    scatters = "relative" if relative else constant
    if scatters and options.get("excess", scatters) != scatters:
        raise InputError(
            f"the experiment has an {'excess_rel' if relative else 'excess_sd'}, which a fit with "
            f"excess={options['excess']!r} would miss: leave one out"
        )
    twice = with_counts(experiment, [2 if own else None for own in noisy])
    setup = planned_setup(twice, **({"excess": scatters} | options))
    if not (setup.has_stated or any(noisy) or scatters):
        raise InputError("the experiment has no errors at all: give an Instrument an sd or an uncertainty")
    if setup.variance_ratio is not None:
        _require_true_ratio(experiment, setup.variance_ratio)
    if setup.fixed is not None:
        _require_held_at_truth(setup.fixed, experiment.params[np.array(setup.options.fixed)])
    try:
        check_values(setup)
    except InputError as error:
        raise InputError(
            "the given design cannot identify the model or cannot be fitted: " + message_of(error)
        ) from None
    return setup
