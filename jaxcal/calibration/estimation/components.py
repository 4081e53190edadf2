"""The kinds of variance that a fit can estimate. Each is one class, which says all that is particular to it.

That is: when a fit has it and when it cannot, its covariance terms, the evidence for its size, its part in a new
reading, how it is simulated, and its words in a summary or a report. The estimator, the questions, the budget, the
saved file and the bootstrap read only the list that ``components_of`` gives.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base import validate
from jaxcal.base.types import Numbers
from jaxcal.calibration.data import anova
from jaxcal.calibration.data.type_b import FORMS, RUN_GAIN, RUN_OFFSET, RUNS
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import at_most, only_present, safe_divide, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.core.terms import Grouped, Pointwise, Term
from jaxcal.core.variances import Basis

EXCESS, PAIRING, SCALE = "excess", "pairing", "scale"
TYPE_A, PROPORTIONAL = "type A", "proportional"
KINDS: list[type["Component"]] = []  # every subclass, in the order in which they are defined


def name_of(setup: Setup, variable: int, source: str) -> str:
    return f"{setup.labels[variable]} {source}"


class Data:
    """A setup with the levels at which relative errors are taken. Each side's replicates are analysed once."""

    def __init__(self, setup: Setup, levels: Variables) -> None:
        self.setup, self.levels = setup, levels
        self._analyses: dict[int, anova.Analysis] = {}

    def analysis(self, k: int) -> anova.Analysis:
        if k not in self._analyses:
            setup = self.setup
            self._analyses[k] = anova.analyse(setup.sides[k], self.levels[k], setup.present, has_columns(setup, k))
        return self._analyses[k]


class Statistic(NamedTuple):
    """What the replicates say of a component: a value with the variance 2 ``unit``^2 / ``dof``."""

    value: ArrayLike = 0
    dof: ArrayLike = 0
    unit: ArrayLike | None = None  # the value itself, by default


def _replicated(setup: Setup) -> Basis:
    """The basis of a variance that replicates estimate."""
    return Basis.BOTH if setup.options.variances == "minque" else Basis.SCATTER


@dataclass(frozen=True)
class Component:
    name: str
    variable: int | None  # whose readings it describes; None if it is no one instrument's
    basis: Basis

    reads_columns: ClassVar[bool] = False  # it needs the single readings, each in its own column
    ties_objects: ClassVar[bool] = False  # its errors are shared between objects
    ties_instruments: ClassVar[bool] = False  # and these between x and y
    since: ClassVar[int] = 1  # the version of a saved file that first has it
    method: ClassVar[str] = ""  # a sentence for a report

    def __init_subclass__(cls) -> None:
        KINDS.append(cls)

    @classmethod
    def of_instrument(cls, setup: Setup, k: int) -> Iterator["Component"]:
        """Those of this kind that variable k has. That follows from which arguments were given, never from values."""
        yield from ()

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator["Component"]:
        """Likewise, those that an option of the fit adds."""
        yield from ()

    def objections(self, setup: Setup) -> Iterator[str]:
        """Why this setup cannot have it, each with a remedy."""
        yield from ()

    def terms(self, data: Data) -> tuple[Term, ...]:
        """What it multiplies, apart from stated terms."""
        return ()

    def scales(self, term_name: str) -> bool:
        """Whether it multiplies this stated term."""
        return False

    def statistic(self, data: Data) -> Statistic:
        return Statistic()

    def log_factors(self, data: Data) -> Array | int:
        """What the weights in its statistic add to -2 log L: the sum of the logarithms of its contrasts' factors."""
        return 0

    def mixing(self, data: Data) -> dict[str, Array]:
        """Its estimate as a sum of the named components' statistics, unless it is its own statistic."""
        return {}

    def correlations(self, data: Data) -> dict[tuple[str, str], Array]:
        """Those that it brings between the named components' statistics."""
        return {}

    def correlation(self, data: Data, sizes: dict[str, Array]) -> Array | float:
        """The correlation that it gives the readings of x and y, if it ties the instruments."""
        return 0

    def parts(self, setup: Setup) -> list[tuple["Component", Numbers | int]]:
        """The variances that it stands for, each with what it is multiplied by there. Most stand for themselves."""
        return [(self, 1)]

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        """What it is multiplied by in the variance of its instrument's mean of new readings, if it has a part there."""
        return None

    def in_object(self, level: Array) -> Array | None:
        """The same for a new object's deviation from the curve."""
        return None

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        """The keywords that draw it: of its ``Instrument``, or without one of the ``Experiment``."""
        return {}

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        """Its estimate in a summary: in its instrument's line, or without one among the findings."""
        return ""


@dataclass(frozen=True)
class TypeA(Component):
    """The variance sigma^2 of one reading (2007 eq. 16 and 17), or its constant part.

    A response that has no replicates and no stated uncertainty gets it from the residuals.
    """

    variable: int

    @classmethod
    def of_instrument(cls, setup: Setup, k: int) -> Iterator[Component]:
        if cls is TypeA and setup.sides[k].replicates is not None and setup.variance_ratio is None:
            yield cls(name_of(setup, k, TYPE_A), k, _replicated(setup))

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator[Component]:
        unreplicated = setup.is_curve and setup.y.replicates is None
        wanted = FallbackTypeA if setup.has_stated else TypeA
        if cls is wanted and unreplicated and setup.variance_ratio is None and not setup.options.excess:
            yield cls(name_of(setup, setup.response, TYPE_A), setup.response, Basis.CHI_SQUARE)

    def terms(self, data: Data) -> tuple[Term, ...]:
        k, side = self.variable, data.setup.sides[self.variable]
        factors = side.stated.factors(data.levels[k])
        return (Pointwise(factors if side.replicates is None else factors / side.counts, k, k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        if data.setup.sides[self.variable].replicates is None:
            return Statistic()
        return Statistic(data.analysis(self.variable).variance, data.analysis(self.variable).dof)

    def log_factors(self, data: Data) -> Array | int:
        total: Array | int = 0
        for part, share in self.parts(data.setup):
            assert part.variable is not None
            side = data.setup.sides[part.variable]
            factors = share * side.stated.factors(data.levels[part.variable])
            dof = only_present(data.setup.present, side.dof)
            total = total + jnp.sum(dof * jnp.log(jnp.where(dof > 0, factors, 1)))
        return total

    def mixing(self, data: Data) -> dict[str, Array]:
        if not data.setup.sides[self.variable].stated.two_component:
            return {}
        shape = data.analysis(self.variable).shape
        assert shape is not None
        return {self.name: shape.constant, name_of(data.setup, self.variable, PROPORTIONAL): shape.tilt[0]}

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        side = data.setup.sides[self.variable]
        return side.stated.factor_at(level, side.mean) / replicates


@dataclass(frozen=True)
class FallbackTypeA(TypeA):
    """The same for a response that has stated uncertainties. It is zero, unless those turn out to be all zero."""


@dataclass(frozen=True)
class DemingTypeA(TypeA):
    """The response's type A variance, of which the predictor's is a known share: Deming's model."""

    since = 3
    method = "The ratio of the two instruments' variances is taken as known (Deming regression)."

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator[Component]:
        if setup.variance_ratio is not None:
            basis = _replicated(setup) if setup.has_replicates else Basis.CHI_SQUARE
            yield cls(name_of(setup, setup.response, TYPE_A), setup.response, basis)

    def objections(self, setup: Setup) -> Iterator[str]:
        if any(each.reads_columns or isinstance(each, Proportional) for each in components_of(setup)):
            yield "variance_ratio cannot be combined with paired, by_run or two components: leave it out"
        if not setup.has_replicates and (setup.has_stated or setup.options.excess):
            yield (
                "with variance_ratio and no replicates, the residuals give all of the scatter: leave out "
                f"{'excess' if setup.options.excess else 'the stated uncertainties'}, or leave out variance_ratio"
            )
        if setup.x.stated.proportional != setup.y.stated.proportional:
            yield "variance_ratio compares like with like: make the variance_factors of both 'proportional'"

    def parts(self, setup: Setup) -> list[tuple[Component, Numbers | int]]:
        assert setup.variance_ratio is not None
        shares: dict[int, Numbers | int] = {setup.predictor: 1 / setup.variance_ratio, setup.response: 1}
        return [(TypeA(name_of(setup, k, TYPE_A), k, self.basis), share) for k, share in shares.items()]

    def terms(self, data: Data) -> tuple[Term, ...]:
        return tuple(term.scaled(share) for part, share in self.parts(data.setup) for term in part.terms(data))

    def statistic(self, data: Data) -> Statistic:
        own = [(part.statistic(data), share) for part, share in self.parts(data.setup)]
        dof = sum(each.dof for each, _ in own)
        return Statistic(safe_divide(sum(each.dof * each.value / share for each, share in own), dof), dof)


@dataclass(frozen=True)
class Proportional(Component):
    """The squared coefficient of variation, in a reading's variance of two components."""

    variable: int
    since = 2
    method = "A reading's variance has a constant and a proportional part."

    @classmethod
    def of_instrument(cls, setup: Setup, k: int) -> Iterator[Component]:
        if setup.sides[k].stated.two_component:
            yield cls(name_of(setup, k, PROPORTIONAL), k, Basis.SCATTER)

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = self.variable
        return (Pointwise(data.levels[k] ** 2 / data.setup.sides[k].counts, k, k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        """How far the two components' ratio is from its estimate."""
        analysis = data.analysis(self.variable)
        assert analysis.shape is not None
        return Statistic(0, analysis.shape.dof, analysis.variance)

    def mixing(self, data: Data) -> dict[str, Array]:
        shape = data.analysis(self.variable).shape
        assert shape is not None
        return {name_of(data.setup, self.variable, TYPE_A): shape.slope, self.name: shape.tilt[1]}

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        return level**2 / replicates

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"sd_rel": safe_sqrt(sizes[self.name])}


@dataclass(frozen=True)
class Runs(Component):
    """The variance of the error that a run's readings share. It follows the level as a reading's own does.

    Its estimate may be negative. Cutting it off at zero would make intervals too wide where the runs differ little.
    """

    variable: int
    source: ClassVar[str] = RUNS
    reads_columns = ties_objects = True
    since = 2
    method = (
        "Each column of replicates is one run, and a two-way analysis of variance separates the runs' scatter from the "
        "repeatability."
    )

    @classmethod
    def of_instrument(cls, setup: Setup, k: int) -> Iterator[Component]:
        if cls.source in setup.sides[k].stated.run_errors:
            yield cls(name_of(setup, k, cls.source), k, _replicated(setup))

    def _place(self, data: Data) -> int:
        return data.setup.sides[self.variable].stated.run_errors.index(self.source)

    def terms(self, data: Data) -> tuple[Term, ...]:
        k, analysis = self.variable, data.analysis(self.variable)
        assert analysis.read is not None and analysis.shapes is not None
        sizes = analysis.shapes[self._place(data)] * safe_sqrt(analysis.factors)
        shares = analysis.read.T * (sizes / data.setup.sides[k].counts)[None]
        return (Grouped(shares, jnp.ones((), shares.dtype), k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        analysis = data.analysis(self.variable)
        assert analysis.runs is not None
        return Statistic(analysis.between_runs[self._place(data)], analysis.runs.dof)

    def mixing(self, data: Data) -> dict[str, Array]:
        runs = data.analysis(self.variable).runs
        assert runs is not None
        weight = runs.weight[self._place(data)]
        return {self.name: 1 / weight, name_of(data.setup, self.variable, TYPE_A): -1 / weight}

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        setup, k = data.setup, self.variable
        if not setup.sides[k].stated.two_component:
            return setup.sides[k].stated.factor_at(level, setup.sides[k].mean)
        constant, slope = (sizes[name_of(setup, k, source)] for source in (TYPE_A, PROPORTIONAL))
        typical = constant + slope * anova.mean_square(data.levels[k], setup.present)
        return safe_divide(constant + slope * level**2, typical)

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        """The new readings come from one run, so their number does not help."""
        return jnp.where(sizes[self.name] > 0, self._factor(data, sizes, level), 0)

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        keyword = "run_sd_rel" if self.source == RUN_GAIN else "run_sd"
        return {keyword: safe_sqrt(sizes[self.name])}  # none, if the estimate is negative

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        measure, size = "CV" if data.setup.sides[self.variable].stated.proportional else "sd", sizes[self.name]
        if self.source == RUNS:
            return f"{measure} {np.sqrt(size):.3g} between runs" if size >= 0 else "no scatter between runs"
        return f"sd {np.sqrt(size):.3g} of a {self.source}" if size >= 0 else f"no {self.source}"


@dataclass(frozen=True)
class RunOffset(Runs):
    """The same for an error that is equal at all levels, whatever the variance factors are."""

    source, since = RUN_OFFSET, 4

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        return jnp.ones_like(level)


@dataclass(frozen=True)
class RunGain(Runs):
    """The same for one that is a fraction of the level. Beside an offset, neither estimate can be negative."""

    source, since = RUN_GAIN, 4

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        return level**2


@dataclass(frozen=True)
class EstimatedTypeB(Component):
    """The true variance of a stated term over the stated one, which is an estimate with few degrees of freedom.

    If each object has an estimate of its own, this ratio is known to be 1, and they enter as ``SeparateEstimates``.
    """

    variable: int
    source: str
    since = 2
    method = "Stated uncertainties enter with their degrees of freedom."

    @classmethod
    def of_instrument(cls, setup: Setup, k: int) -> Iterator[Component]:
        for source in (*FORMS, "cov"):
            if setup.sides[k].stated.dof_of(source) is not None:
                yield cls(name_of(setup, k, source), k, Basis.SCATTER, source)

    def objections(self, setup: Setup) -> Iterator[str]:
        if setup.options.rescale:
            yield "rescale takes the size of the uncertainties from the residuals, so u_dof does not apply"
        if setup.model.outputs > 1 and self.dof(setup).ndim:
            yield "u_dof for each object needs a constraint that returns one value: give one number for all"

    def scales(self, term_name: str) -> bool:
        return term_name == self.name

    def dof(self, setup: Setup) -> Numbers:
        return (setup.sides[self.variable].stated.dofs or {})[self.source]

    def statistic(self, data: Data) -> Statistic:
        return Statistic(1, np.inf if self.dof(data.setup).ndim else self.dof(data.setup))


@dataclass(frozen=True)
class Pairing(Component):
    """The covariance of the two instruments' readings of an object in the same column."""

    reads_columns = ties_instruments = True
    since = 2
    method = "Replicates in the same column are paired, and their covariance is estimated."

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator[Component]:
        if setup.options.paired:
            yield cls(PAIRING, None, Basis.SCATTER)

    def objections(self, setup: Setup) -> Iterator[str]:
        if any(side.replicates is None for side in setup.sides):
            yield "paired needs replicates of both x and y. For stated uncertainties, use corr_xy"
        if setup.options.variances == "minque":
            yield "variances='minque' cannot be combined with paired: leave it out"
        for factors in (side.stated.variance_factors for side in setup.sides):
            if factors is not None:
                validate.require("variance_factors", factors, factors > 0, "with paired it must be positive")

    @staticmethod
    def _both(data: Data) -> tuple[anova.Analysis, anova.Analysis]:
        return data.analysis(data.setup.predictor), data.analysis(data.setup.response)

    @staticmethod
    def _own_names(setup: Setup) -> tuple[str, str]:
        return name_of(setup, setup.predictor, TYPE_A), name_of(setup, setup.response, TYPE_A)

    def terms(self, data: Data) -> tuple[Term, ...]:
        setup, (x, y) = data.setup, self._both(data)
        assert x.read is not None and y.read is not None
        shares = jnp.sum(x.read * y.read, axis=1) / (setup.x.counts * setup.y.counts)
        values = shares * safe_sqrt(x.factors) * safe_sqrt(y.factors)
        return (Pointwise(values, setup.predictor, setup.response, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        x, y = self._both(data)
        (correlation, dof), size = anova.pairing(x, y), safe_sqrt(x.variance) * safe_sqrt(y.variance)
        return Statistic(correlation * size, dof, size * jnp.sqrt((1 + correlation**2) / 2))

    def correlations(self, data: Data) -> dict[tuple[str, str], Array]:
        """Those of a Wishart matrix, less in so far as some readings have no partner."""
        (x, y), (of_x, of_y) = self._both(data), self._own_names(data.setup)
        correlation, dof = anova.pairing(x, y)
        share_x, share_y = (safe_sqrt(at_most(safe_divide(dof, each.dof), 1)) for each in (x, y))
        with_own = correlation * jnp.sqrt(2 / (1 + correlation**2))
        return {
            (of_x, of_y): correlation**2 * share_x * share_y,
            (of_x, self.name): with_own * share_x,
            (of_y, self.name): with_own * share_y,
        }

    def correlation(self, data: Data, sizes: dict[str, Array]) -> Array:
        """The covariance over the two readings' standard deviations at the objects' typical level."""
        typical = [sizes[name] for name in self._own_names(data.setup)]
        for k, levels in enumerate(data.levels):
            typical[k] = typical[k] + sizes.get(name_of(data.setup, k, PROPORTIONAL), 0) * (levels**2).mean()
        product = (typical[0] * typical[1]) ** 0.5
        return sizes[self.name] / (product + (product == 0))

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"corr_readings": self.correlation(data, sizes)}

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"The replicates are paired, with the correlation {self.correlation(data, sizes):.2f}."


@dataclass(frozen=True)
class Excess(Component):
    """The scatter of the objects' true response about the curve: a variance, or a squared fraction of the level."""

    relative: bool
    method = "An excess variance of the objects about the curve is estimated, and enters every prediction."

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator[Component]:
        if setup.options.excess:
            yield cls(EXCESS, None, Basis.RESIDUALS, setup.options.excess == "relative")

    def objections(self, setup: Setup) -> Iterator[str]:
        if not setup.redundancy:
            yield "excess needs residuals, and there are as many points as parameters: add objects"

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = data.setup.response
        return (Pointwise(self.in_object(data.levels[k]), k, k, name=self.name),)

    def in_object(self, level: Array) -> Array:
        return level**2 if self.relative else jnp.ones_like(level)

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"excess_rel" if self.relative else "excess_sd": safe_sqrt(sizes[self.name])}

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"Excess scatter of the objects: {'CV' if self.relative else 'sd'} {np.sqrt(sizes[self.name]):.3g}"


@dataclass(frozen=True)
class Scale(Component):
    """One unknown factor of all stated variances."""

    method = "The stated uncertainties are multiplied by one factor, which the residuals give."

    @classmethod
    def of_fit(cls, setup: Setup) -> Iterator[Component]:
        if setup.options.rescale:
            yield cls(SCALE, None, Basis.CHI_SQUARE)

    def objections(self, setup: Setup) -> Iterator[str]:
        if setup.has_replicates or setup.options.excess:
            yield (
                "rescale scales stated uncertainties, and cannot be combined with replicates or excess: "
                "for scatter that those do not explain, use excess=True alone"
            )
        if setup.has_stated and not setup.redundancy:
            yield "rescale needs residuals, and there are as many points as parameters: add objects"

    def scales(self, term_name: str) -> bool:
        return True

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"The stated uncertainties are multiplied by {np.sqrt(sizes[self.name]):.4g}"


def components_of(setup: Setup) -> tuple[Component, ...]:
    """In the order of theta: each instrument's, then the fit's, and last those that only chi-square can give."""
    found = [each for k in range(len(setup.sides)) for kind in KINDS for each in kind.of_instrument(setup, k)]
    found += [each for kind in KINDS for each in kind.of_fit(setup)]
    return tuple(sorted(found, key=lambda each: each.basis == Basis.CHI_SQUARE))


def has_columns(setup: Setup, variable: int) -> bool:
    """Whether it matters in which column each of this variable's replicates stands."""
    return any(each.reads_columns and each.variable in (variable, None) for each in components_of(setup))


def index_of(setup: Setup, name: str) -> int | None:
    """The place of a component in theta, if the fit has it."""
    return next((k for k, component in enumerate(components_of(setup)) if component.name == name), None)


def shown(setup: Setup) -> list[int]:
    """The places of the components that users are told of."""
    return [k for k, component in enumerate(components_of(setup)) if not isinstance(component, FallbackTypeA)]


def shares_of(setup: Setup) -> dict[str, tuple[int, Numbers | int]]:
    """For each variance that users are told of: its component's place in theta, and what that is multiplied by."""
    components = components_of(setup)
    return {part.name: (k, share) for k in shown(setup) for part, share in components[k].parts(setup)}


def has_type_a(setup: Setup, variable: int) -> bool:
    """Whether the fit estimates the variance of one reading of this variable."""
    return name_of(setup, variable, TYPE_A) in shares_of(setup)


def residual_component(setup: Setup) -> int | None:
    """The place of the component that the residuals give if nothing else is uncertain."""
    if not setup.is_curve or index_of(setup, EXCESS) is not None:
        return None
    return index_of(setup, name_of(setup, setup.response, TYPE_A))


def variance_names(setup: Setup) -> list[str]:
    """What ``Fit.variances`` holds: each variable's type A variance, estimated or not, and then any excess."""
    type_a = [name_of(setup, k, TYPE_A) for k in range(len(setup.sides))]
    return type_a if index_of(setup, EXCESS) is None else [*type_a, EXCESS]


def least_dof(setup: Setup) -> Numbers | float:
    """The floor of every interval's degrees of freedom.

    An excess is a difference of variances, so near zero its relative uncertainty has no bound. The approximations
    would then give almost no degrees of freedom, and infinite intervals, just where the data fit best.
    """
    if setup.options.wald:
        return np.inf
    if index_of(setup, EXCESS) is None:
        return 0
    return validate.namespace(setup.redundancy).minimum(setup.redundancy, 2)
