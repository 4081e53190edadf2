"""Opening a saved calibration from the command line, where no Python function can be given."""

from jaxcal.base.errors import InputError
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
