"""Opening a saved calibration from the command line, where no Python function can be given."""

from jaxcal.base.errors import InputError
from jaxcal.base.messages import Row, Term, reworded
from jaxcal.calibration.result import Fit, findings_of
from jaxcal.cli.wording import for_command
from jaxcal.io.names import Names
from jaxcal.io.saved.models import MissingModel
from jaxcal.io.saving import Saved, load_with_names


def open_calibration(path: str) -> Saved:
    try:
        return load_with_names(path)
    except MissingModel:
        raise InputError(
            f"{path} was fitted with a Python function, which the command cannot run: use jaxcal.load(path, model=f) "
            "in Python, with cov=f for a covariance, or fit again with the model as a formula"
        ) from None


def warnings_of_saved(fit: Fit, names: Names) -> list[str]:
    """A saved calibration keeps its objects' labels, but not the file that they came from."""

    def words_for(term: Term) -> str | Term:
        if not isinstance(term, Row):
            return term
        place = f"object {term.index + 1} of the calibration"
        return f"{place} ({names.labels[term.index]!r})" if names.labels else place

    return [for_command(reworded(finding.text, words_for)) for finding in findings_of(fit)]
