"""The result of ``fit_many``."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, overload

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError, Status
from jaxcal.base.formatting import MAX_ROWS, estimate_text, rounded, table
from jaxcal.base.labelled import u_is_not_the_level
from jaxcal.base.messages import message_of
from jaxcal.base.types import Parameters, PyTree, Values
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.data.type_b import Stated
from jaxcal.calibration.diagnostics.failures import explain
from jaxcal.calibration.diagnostics.residuals import lack_of_fit
from jaxcal.calibration.estimation.padding import trimmed
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Estimates, Solved
from jaxcal.calibration.inference import detection, intervals, inversion, predictions
from jaxcal.calibration.inference.asking import ask_many
from jaxcal.calibration.inference.digits import digits_of
from jaxcal.calibration.inference.intervals import Interval, Test
from jaxcal.calibration.inference.inversion import Inverse
from jaxcal.calibration.inference.questions import Answer, Question
from jaxcal.calibration.many.groups import Group, Raw, setup_of
from jaxcal.calibration.result import INTERVALS, Fit
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.mapping import map_rows


def _of_one_set(function: Callable[..., PyTree], constant: Any, shared: tuple[Setup, PyTree], row: tuple) -> PyTree:
    (setup, common), (fields, estimates, own) = shared, row
    return function(constant, Solved(setup_of(setup, fields), estimates), common, own)


class _Many:
    """The fits as ``ask_many`` takes them."""

    def __init__(self, fits: "Fits") -> None:
        self.fits = fits

    def __len__(self) -> int:
        return len(self.fits)

    def examples(self) -> list[Solved]:
        return self.fits._examples

    def map(self, function: Callable[..., PyTree], constant: Any, shared: PyTree, own: PyTree) -> PyTree:
        answers = []
        for group, estimates in zip(self.fits._groups, self.fits._outcomes, strict=True):
            of_group = own if self.fits._order is None else jax.tree.map(operator.itemgetter(group.members), own)
            rows = group.own, estimates, of_group
            answers.append(map_rows(_of_one_set, (function, constant), (group.shared, shared), rows, lambda _: None))
        return self.fits._joined(answers)


@entry_point
class Fits:
    """Many fits of one model. Every array has the data sets on its first axis, and holds NaN for one that failed.

    ``len(fits)`` is their number, and ``fits[i]`` is a ``Fit``. A slice, a list of indices or a mask gives ``Fits``.
    New values are one number or (k,) for all sets, or (sets, k) for each set's own. The other arguments of the methods
    are those of ``Fit``.

    Attributes:
        params: (sets, p). Likewise ``stderr``, ``cov``, ``cov_adjusted``, ``dof``, ``scale``, ``variances``, ``chi2``,
            ``status`` and ``converged`` are those of a ``Fit``, for each set.
        names: of the parameters.
        model: which all share.
    """

    def __init__(
        self,
        groups: list[Group],
        outcomes: list[Estimates],
        setups: dict[int, Setup] | None,
        refusals: dict[int, str],
        dropped: dict[int, list[int]] | None = None,
    ) -> None:
        self._dropped = dropped or {}
        self._groups, self._outcomes, self._setups, self._refusals = groups, outcomes, setups, refusals
        self._order = None if len(groups) == 1 else np.argsort(np.concatenate([group.members for group in groups]))
        self._count = sum(len(group.members) for group in groups)

    def __len__(self) -> int:
        return self._count

    def _joined(self, parts: list[Any]) -> Any:
        return (
            parts[0] if self._order is None else jax.tree.map(lambda *each: np.concatenate(each)[self._order], *parts)
        )

    def _field(self, take: Callable[[Estimates], Any]) -> np.ndarray:
        return np.array(self._joined(list(map(take, self._outcomes))))

    model = property(lambda self: self._groups[0].shared.model)
    names = property(lambda self: self.model.names)
    params = property(lambda self: self._field(lambda each: each.params), doc="(sets, p).")
    stderr = property(lambda self: self._field(lambda each: each.stderr), doc="(sets, p).")
    cov = property(lambda self: self._field(lambda each: each.cov), doc="(sets, p, p).")
    cov_adjusted = property(lambda self: self._field(lambda each: each.cov_adjusted), doc="(sets, p, p).")
    scale = property(lambda self: self._field(lambda each: each.reference.scale), doc="(sets,).")
    dof = property(lambda self: self._field(lambda each: each.reference.dof), doc="(sets,).")
    variances = property(lambda self: self._field(lambda each: each.variances), doc="(sets, 2 or 3).")
    chi2 = property(lambda self: self._field(lambda each: each.solution.chi2), doc="(sets,).")
    status = property(lambda self: self._field(lambda each: each.solution.status), doc="``jaxcal.Status`` codes.")
    converged = property(lambda self: self._field(lambda each: each.solution.status == 0))

    @property
    def failures(self) -> dict[int, str]:
        """For the index of each set that failed, the message that ``fit`` would have raised."""
        return {k: str(message) for k, message in failures_of(self).items()}

    @property
    def dropped(self) -> dict[int, list[int]]:
        """For the index of each set in which ``missing="drop"`` found gaps, those of the objects that were left out."""
        return {k: list(rows) for k, rows in self._dropped.items()}

    def _own(self, index: int) -> tuple[Group, dict[str, Any], Estimates]:
        for group, outcome in zip(self._groups, self._outcomes, strict=True):
            place = np.searchsorted(group.members, index)
            if place < len(group.members) and group.members[place] == index:
                own, found = jax.tree.map(lambda leaf, place=place: np.array(leaf[place]), (group.own, outcome))
                return group, own, found
        raise IndexError(f"there are {len(self)} fits, and none has the index {index}")

    def _refusal(self, index: int) -> str | None:
        try:
            group, own, _ = self._own(index)
            check_values(setup_of(group.shared, own) if self._setups is None else self._setups[index])
        except InputError as error:
            return message_of(error)
        return None

    def _solved(self, index: int) -> Solved:
        group, own, outcome = self._own(index)
        if self._setups is not None:
            return trimmed(outcome, self._setups[index])
        try:
            return Solved(setup_of(group.shared, own), outcome)
        except InputError:  # its values cannot even be readings
            blank = Side(np.full(len(outcome.solution.shift[0]), np.nan), None, Stated())
            own["sides"] = tuple(blank if isinstance(side, Raw) else side for side in own["sides"])
            return Solved(setup_of(group.shared, own), outcome)

    @overload
    def __getitem__(self, index: int | np.integer) -> Fit: ...
    @overload
    def __getitem__(self, index: slice | list[int] | list[bool] | np.ndarray) -> "Fits": ...

    def __getitem__(self, index: int | np.integer | slice | list[int] | list[bool] | np.ndarray) -> "Fit | Fits":
        chosen = np.arange(len(self))[index] if isinstance(index, slice) or np.ndim(index) else None
        if chosen is None:
            number = operator.index(index)  # type: ignore[arg-type]
            return Fit(self._solved(number + len(self) if number < 0 else number))
        if chosen.ndim != 1:
            raise IndexError("fits are chosen by a slice, a list of indices, or a truth value for each")
        groups: list[Group] = []
        outcomes = []
        for group, outcome in zip(self._groups, self._outcomes, strict=True):
            members = np.flatnonzero(np.isin(chosen, group.members))
            if len(members) or not (groups or len(chosen)):
                rows = np.searchsorted(group.members, chosen[members])
                own, outcome = jax.tree.map(operator.itemgetter(rows), (group.own, outcome))
                groups.append(Group(members, group.shared, own))
                outcomes.append(outcome)
        setups = None if self._setups is None else {k: self._setups[old] for k, old in enumerate(chosen)}
        refusals = {k: self._refusals[old] for k, old in enumerate(chosen.tolist()) if old in self._refusals}
        dropped = {k: self._dropped[old] for k, old in enumerate(chosen.tolist()) if old in self._dropped}
        return Fits(groups, outcomes, setups, refusals, dropped)

    def __iter__(self) -> Iterator[Fit]:
        return (self[k] for k in range(len(self)))

    @functools.cached_property
    def _examples(self) -> list[Solved]:
        """A fit of each group, by which arguments are checked; one that has not failed, if there is one."""
        if not len(self):
            raise InputError("no fit was chosen, so there is none to ask")
        firsts = (np.argmin(outcome.solution.status != 0) for outcome in self._outcomes)
        return [self._solved(group.members[first]) for group, first in zip(self._groups, firsts, strict=True)]

    def _ask(self, question: Question[Answer], *arguments: object) -> Answer:
        return ask_many(question, _Many(self), *arguments)

    def test(self, params: Parameters, contrast: Values | None = None) -> Test:
        """As ``Fit.test``, of one hypothesis for all sets: a ``Test`` (sets,)."""
        if isinstance(params, Fit | Fits):
            raise InputError("many fits are tested against values. To compare two fits, use fits[i].test(other)")
        return self._ask(intervals.test, params, contrast)

    def warnings(self) -> list[list[str]]:
        """As ``Fit.warnings``, for each set. One that failed has none: see ``failures``."""
        return [fit.warnings() for fit in self]

    def confint(self, level: Values = 0.95, method: str = "linearised") -> Interval:
        """As ``Fit.confint``, for all sets: an ``Interval`` (sets, p)."""
        return self._ask(INTERVALS[validate.as_choice("method", method, tuple(INTERVALS))], level)

    def band(self, x: Values, level: Values = 0.95, simultaneous: bool = True) -> Interval:
        """As ``Fit.band``: an ``Interval`` (sets,) or (sets, k)."""
        return self._ask(intervals.band, x, level, simultaneous)

    @u_is_not_the_level
    def predict(self, x: Values, u: Values | None = None, replicates: Values = 1, level: Values = 0.95) -> Interval:
        """As ``Fit.predict``: an ``Interval`` (sets,) or (sets, k)."""
        return self._ask(predictions.predict, x, u, replicates, level)

    def predict_multiple(
        self,
        x: Values,
        alpha: Values = 0.05,
        gamma: Values = 0.01,
        *,
        u: Values | None = None,
        replicates: Values = 1,
        tolerance: bool = False,
    ) -> Interval:
        """As ``Fit.predict_multiple``: an ``Interval`` (sets,) or (sets, k)."""
        return self._ask(predictions.predict_multiple, x, u, replicates, alpha, gamma, tolerance)

    @u_is_not_the_level
    def inverse(
        self,
        y: Values,
        u: Values | None = None,
        level: Values = 0.95,
        *,
        replicates: Values = 1,
        given: Values | None = None,
        u_given: Values | None = None,
    ) -> Inverse:
        """As ``Fit.inverse``: an ``Inverse`` (sets,) or (sets, k)."""
        return self._ask(inversion.inverse, y, u, replicates, level, given, u_given)

    def detection_limits(
        self,
        alpha: Values = 0.05,
        beta: Values = 0.05,
        *,
        u: Values | None = None,
        replicates: Values = 1,
        k: Values = 3,
    ) -> detection.DetectionLimits:
        """As ``Fit.detection_limits``, with figures (sets,). They are NaN for a set that has no limits."""
        return self._ask(detection.limits, alpha, beta, u, replicates, k)

    def lack_of_fit(self) -> Test:
        """Each set's test of fit, as in ``Fit.diagnostics``: a ``Test`` (sets,)."""
        return self._ask(lack_of_fit)

    def table(self, level: Values = 0.95, method: str = "linearised") -> dict[str, np.ndarray]:
        """Columns with a row for each set, for ``pandas.DataFrame`` or ``polars.DataFrame``.

        A parameter b has b, u(b), lower(b) and upper(b). Then come chi-square, lack of fit p and fit status.
        The intervals have the ``level`` and ``method`` of ``Fit.confint``.
        """
        found, columns = self.confint(level, method), {}
        for k, name in enumerate(self.names):
            columns[name] = np.array(found.value[:, k])
            columns |= {f"{part}({name})": np.array(getattr(found, part)[:, k]) for part in ("u", "lower", "upper")}
        words = np.array([status.name for status in Status])[self.status]
        return columns | {
            "chi-square": self.chi2,
            "lack of fit p": np.array(self.lack_of_fit().pvalue),
            "fit status": words,
        }

    def __repr__(self) -> str:
        status, rows = self.status, []
        for k, (params, stderr) in enumerate(zip(self.params[:MAX_ROWS], self.stderr[:MAX_ROWS], strict=True)):
            further = digits_of(self._solved(k), 2).further
            pairs = (
                (estimate_text(value, u, 2, further), rounded(u, u)) for value, u in zip(params, stderr, strict=True)
            )
            rows.append([str(k), *(cell for pair in pairs for cell in pair), Status(status[k]).name])
        header = ["", *(label for name in self.names for label in (name, f"u({name})")), ""]
        more = [f"... and {len(self) - MAX_ROWS} more"] if len(self) > MAX_ROWS else []
        if count := sum(map(len, self._dropped.values())):
            more.append(
                f"Objects with a gap were left out, {count} in all, of {len(self._dropped)} of the sets: see dropped"
            )
        title = f"{len(self)} fits of {self.model.equation}, of which {np.count_nonzero(status)} failed"
        return "\n".join([title, table(header, rows, text=(0, len(header) - 1)), *more])


def failures_of(fits: Fits) -> dict[int, str]:
    """The messages behind ``Fits.failures``."""
    status = fits.status
    return {
        k: fits._refusals.get(k) or fits._refusal(k) or explain(fits._solved(k).setup, Status(status[k]))
        for k in np.flatnonzero(status).tolist()
    }
