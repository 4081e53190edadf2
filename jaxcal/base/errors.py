"""What can go wrong: exceptions for concrete input, and a status for traced input."""

import enum
import inspect
import os
import warnings


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class FitError(ValueError):
    """The input is well formed, but no estimate can be trusted. The message says why."""


class CalibrationWarning(UserWarning):
    """The data show that an interval will not hold as stated. The message names the remedy."""


def warn(message: str) -> None:
    """Issue a ``CalibrationWarning`` from the first line of code outside jaxcal."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(os.path.dirname(__file__)) + os.sep
    while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), CalibrationWarning, stacklevel=level)


class Status(enum.IntEnum):
    """How a fit ended. Under ``jit``, ``vmap`` or ``grad`` nothing can raise, so results carry one of these."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NOT_IDENTIFIED = 3
    INVALID_INPUT = 4
