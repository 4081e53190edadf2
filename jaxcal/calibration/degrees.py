"""Choosing a polynomial's degree by an information criterion, among the monotonic candidates, as in ISO/TS 28038."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from numpy.polynomial import polynomial as numpy_polynomial

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.formatting import Listing, as_text
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import Values
from jaxcal.calibration.arguments import Predictors, check_values, setup_of_curve
from jaxcal.calibration.data.readings import Readings
from jaxcal.calibration.diagnostics.residuals import lack_of_fit
from jaxcal.calibration.estimation.options import FitOptions, require_known
from jaxcal.calibration.estimation.padding import solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.fitting import fit_setup
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.models.builtin import line, polynomial
from jaxcal.calibration.result import Fit
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.threads import cores, in_order

CRITERIA = ("AIC", "AICc", "BIC")
USUAL_MOST = 6
COLUMNS = ("degree", "chi-square", "dof", "RMSR", *CRITERIA, "lack of fit p", "monotonic")


@entry_point
@dataclass(frozen=True, repr=False, eq=False)
class DegreeChoice:
    """The result of ``select_degree``. Print it for the table of the candidates.

    Attributes:
        degree: the one chosen.
        fit: the fit of that degree.
        criterion: by which it was chosen.
    """

    degree: int
    fit: Fit
    criterion: str
    _rows: tuple[tuple[float, ...], ...]
    _notes: tuple[str, ...]

    def table(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each candidate. One whose fit failed holds NaN.

        They are degree, chi-square, dof, RMSR (the root of their ratio), AIC, AICc, BIC, lack of fit p and monotonic.
        """
        return dict(zip(COLUMNS, map(np.array, zip(*self._rows, strict=True)), strict=True))

    def __repr__(self) -> str:
        return as_text(self)

    def _listings(self) -> list[Listing]:
        rows = []
        for degree, chi2, dof, rmsr, *criteria, pvalue, monotonic in self._rows:
            note = (
                "chosen" if degree == self.degree else "failed" if np.isnan(chi2) else "not monotonic" * (not monotonic)
            )
            cells = [f"{chi2:.6g}", str(dof), f"{rmsr:.4g}", *(f"{value:.2f}" for value in criteria), f"{pvalue:.2g}"]
            rows.append([str(degree), *("-" if cell == "nan" else cell for cell in cells), note])
        caption = f"Degree {self.degree} has the least {self.criterion} of the polynomials that are monotonic "
        caption += "over the objects. The intervals take this degree as given, and ignore that the data chose it, so "
        caption += "they are too narrow if a mild bend was missed."
        return [Listing("Choice of degree", " ".join([caption, *self._notes]), [*COLUMNS[:-1], ""], rows)]


def _is_monotonic(solved: Solved) -> bool:
    assert solved.frame is not None
    places = (solved.setup.x.mean - solved.frame.x0) / solved.frame.scale
    slope = numpy_polynomial.polyder(solved.solution.params)
    turns = numpy_polynomial.polyroots(numpy_polynomial.polyder(slope)).real.clip(places.min(), places.max())
    extremes = numpy_polynomial.polyval(np.append(turns, [places.min(), places.max()]), slope)
    return bool(np.all(extremes >= 0) or np.all(extremes <= 0))


def _row(setup: Setup) -> tuple[float, ...]:
    solved, objects, size = solve_padded(setup), setup.rows, len(setup.free)
    degree, solution = size - 1, solved.solution
    if solution.status:
        return degree, np.nan, int(setup.redundancy), *[np.nan] * 5, False
    chi2 = deviance = float(solution.chi2)
    if solution.from_residuals:  # the variance is one more unknown
        size, deviance = size + 1, -np.inf if solution.exact else objects * np.log(chi2 / objects)
    aic, spare = deviance + 2 * size, objects - size - 1
    criteria = aic, aic + 2 * size * (size + 1) / spare if spare > 0 else np.inf, deviance + size * np.log(objects)
    rmsr, pvalue = np.sqrt(chi2 / setup.redundancy), float(ask(lack_of_fit, solved).pvalue)
    return degree, chi2, int(setup.redundancy), float(rmsr), *criteria, pvalue, _is_monotonic(solved)


@entry_point
def select_degree(
    x: Predictors,
    y: Readings | Values,
    max_degree: int | None = None,
    criterion: str = "AICc",
    **options: Unpack[FitOptions],
) -> DegreeChoice:
    """Fit polynomials of rising degree, and choose the monotonic one with the least information criterion.

    With n objects and p parameters, AIC is chi-square + 2 p, AICc adds 2 p (p + 1) / (n - p - 1), and BIC is
    chi-square + p log n. Where the residuals give the variance, n log(chi-square / n) stands for chi-square, and the
    variance counts as a parameter. The chosen fit's intervals do not allow for the choice.

    Args:
        x: as in ``fit``.
        y: as in ``fit``.
        max_degree: the highest to try. By default 6, or fewer for few objects.
        criterion: "AICc", "AIC" or "BIC".
        **options: the keywords of ``fit``, but for those that name parameters or estimate variances from the residuals.

    Returns:
        A ``DegreeChoice``.
    """
    require_outside_transforms(
        "select_degree chooses a model, and cannot run inside jit, vmap or grad: call it outside"
    )
    validate.as_choice("criterion", criterion, CRITERIA)
    require_known(options)
    setup = check_values(setup_of_curve(x, y, line, **options))
    unfit = {name: options.get(name) is not None for name in ("start", "fixed", "bounds")}
    unfit |= {"excess": bool(setup.options.excess), "variances='minque'": setup.options.variances == "minque"}
    unfit |= {"a Covariance or variance_factors='power'": setup.has_function}
    for name in filter(unfit.get, unfit):
        raise InputError(f"{name} does not go with the choice of a degree: choose first, and then fit with it")
    if len(setup.predictors) > 1:
        raise InputError("a degree is chosen for a polynomial in one x, and there are several predictors")
    possible = min(setup.rows - 2, len(np.unique(setup.x.mean)) - 1)
    most = (
        max(min(USUAL_MOST, possible, setup.rows - 3), 1)
        if max_degree is None
        else validate.as_count("max_degree", max_degree)
    )
    if most > possible:
        raise InputError(
            f"these {setup.rows} objects can test a degree of at most {possible}, and not {most}: add objects"
        )
    candidates = [replace(setup, model=polynomial(degree)) for degree in range(1, most + 1)]
    rows = tuple(in_order(_row, candidates, min(cores(), most), ahead=most))
    scores, monotonic = (np.array([row[COLUMNS.index(name)] for row in rows]) for name in (criterion, "monotonic"))
    chosen, least = (int(np.argmin(np.where(allowed, scores, np.inf))) for allowed in (monotonic, ~np.isnan(scores)))
    notes = [f"Degree {least + 1} has less, but its curve turns."] * (least != chosen)
    notes += ["It is the highest that was tried."] * (chosen + 1 == most)
    return DegreeChoice(chosen + 1, fit_setup(candidates[chosen]), criterion, rows, tuple(notes))
