"""The value of a flag that takes a covariance: variances, or a file with a matrix."""

from argparse import Namespace
from collections.abc import Sequence

from jaxcal.base.errors import InputError
from jaxcal.base.messages import flag_for, message_of
from jaxcal.base.types import Values
from jaxcal.cli.arguments import UsageError
from jaxcal.io.tables.covariance import read_matrix
from jaxcal.io.tables.source import Document


def covariance(arguments: Namespace, name: str, size: int, columns: Sequence[str] | None) -> Values | None:
    """A matrix whose labels are the ``columns`` is put in their order."""
    value = getattr(arguments, name)
    if isinstance(value, list) and len(value) not in (1, size):
        raise UsageError(f"{flag_for(name)} has {len(value)} variances: give one, or one for each of {size} columns")
    if not isinstance(value, str):
        return value[0] if value and len(value) == 1 else value
    try:
        grid, *others = Document(value, arguments.decimal, None).grids().values()
        if others:
            raise InputError(f"{value} has several sheets: put the matrix in a file of its own")
        return read_matrix(grid, size, columns, True, arguments.decimal)[0]
    except InputError as error:
        raise InputError(f"{flag_for(name)} needs a {size} x {size} matrix. " + message_of(error)) from None
