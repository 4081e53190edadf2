"""What a variance component is, and how those of a setup are looked up."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxcal.base.types import Numbers
from jaxcal.calibration.data import anova
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.observations import Variables
from jaxcal.core.terms import Term
from jaxcal.core.variances import KnownFrom

EXCESS = "excess"
PAIRING = "pairing"
SCALE = "scale"
TYPE_A = "type A"
PROPORTIONAL = "proportional"

Truth = Mapping[str, Numbers | float]  # the true sizes of an experiment's components, by name


def name_of(setup: Setup, variable: int, source: str) -> str:
    return f"{setup.labels[variable]} {source}"


class Data:
    """A setup with the levels at which relative errors are taken. Each side's replicates are analysed once."""

    def __init__(self, setup: Setup, levels: Variables) -> None:
        self.setup = setup
        self.levels = levels
        self._analyses: dict[int, anova.Analysis] = {}

    def analysis(self, k: int) -> anova.Analysis:
        if k not in self._analyses:
            setup = self.setup
            self._analyses[k] = anova.analyse(setup.sides[k], self.levels[k], setup.present, has_columns(setup, k))
        return self._analyses[k]


class Statistic(NamedTuple):
    """What the replicates say of a component: a value with the variance 2 ``yardstick``^2 / ``dof``."""

    value: ArrayLike = 0
    dof: ArrayLike = 0
    yardstick: ArrayLike | None = None  # the value itself, by default


@dataclass(frozen=True)
class Component:
    name: str
    variable: int | None  # whose readings it describes; None if it is no one instrument's
    known_from: KnownFrom

    reads_columns: ClassVar[bool] = False  # it needs the single readings, each in its own column
    ties_objects: ClassVar[bool] = False  # its errors are shared between objects
    ties_instruments: ClassVar[bool] = False  # and these between x and y
    multiplies_stated: ClassVar[bool] = False  # it is near 1, and does not say whether its terms are zero
    is_fallback: ClassVar[bool] = False  # it is zero unless nothing else is uncertain, and users are not told of it
    since: ClassVar[int] = 1  # the version of a saved file that first has it
    method: ClassVar[str] = ""  # a sentence for a report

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

    def separate_dof(self, setup: Setup) -> Numbers | None:
        """The degrees of freedom (n,), if it stands for a separate estimate at each object."""
        return None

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

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        """Its size in a planned experiment, whose readings give its ``statistic`` the expected value."""
        return truth.get(self.name, 1.0)

    def is_identified(self, data: Data, truth: Truth, sizes: dict[str, Array]) -> Array | bool:
        """Whether those readings can give it, if they lead to these ``sizes``."""
        return True

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        """Its estimate in a summary: in its instrument's line, or without one among the findings."""
        return ""


def has_columns(setup: Setup, variable: int) -> bool:
    """Whether it matters in which column each of this variable's replicates stands."""
    return any(each.reads_columns and each.variable in (variable, None) for each in setup.components)


def index_of(setup: Setup, name: str) -> int | None:
    """The place of a component in theta, if the fit has it."""
    return next((k for k, component in enumerate(setup.components) if component.name == name), None)


def shown(setup: Setup) -> list[int]:
    """The places of the components that users are told of."""
    return [k for k, component in enumerate(setup.components) if not component.is_fallback]


def shares_of(setup: Setup) -> dict[str, tuple[int, Numbers | int]]:
    """For each variance that users are told of: its component's place in theta, and what that is multiplied by."""
    components = setup.components
    return {part.name: (k, share) for k in shown(setup) for part, share in components[k].parts(setup)}


def has_type_a(setup: Setup, variable: int) -> bool:
    """Whether the fit estimates the variance of one reading of this variable."""
    return setup.sides[variable].stated.is_power or name_of(setup, variable, TYPE_A) in shares_of(setup)


def residual_component(setup: Setup) -> int | None:
    """The place of the component that the residuals give if nothing else is uncertain."""
    if not setup.is_curve or index_of(setup, EXCESS) is not None or setup.has_function:
        return None
    return index_of(setup, name_of(setup, setup.response, TYPE_A))


def variance_names(setup: Setup) -> list[str]:
    """What ``Fit.variances`` holds: each variable's type A variance, estimated or not, and then any excess."""
    type_a = [name_of(setup, k, TYPE_A) for k in range(len(setup.sides))]
    return type_a if index_of(setup, EXCESS) is None else [*type_a, EXCESS]
