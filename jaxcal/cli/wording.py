"""The library's messages, for someone who has a file and flags in place of arrays and keywords."""

from collections.abc import Collection

from jaxcal.base.messages import Argument, Option, Row, Term, flag_for, reworded

# The arguments whose flags have other names.
OTHER_FLAGS = {
    "variance_factors": "--variance-factors-x or -y",
    "u_dof": "--u-dof-x or -y",
    "channels": "--x",
    "fit_classical": "--multivariate classical",
    "blp": "--estimator blp",
}
# As the names of arguments these mean the readings. Their flags only choose columns.
READINGS = ("x", "y")


def _words_for(term: Term) -> str:
    if isinstance(term, Option):
        return term.flag or f"{term.code} in Python"
    return term.name if isinstance(term, Row) else str(term)


def for_command(message: str) -> str:
    """A warning or a note. Its options are those of the command that made the fit, or read the file."""
    return str(reworded(message, _words_for))


def error_for_command(message: str, flags: Collection[str]) -> str:
    """A keyword that is not among the command's ``flags`` came from a file, and keeps its name."""

    def words_for(term: Term) -> str:
        if isinstance(term, Argument) and term.name not in READINGS:
            flag = OTHER_FLAGS.get(term.name) or flag_for(term.name)
            return flag if flag.split()[0] in flags else term.name
        if isinstance(term, Option) and term.flag.partition(" ")[0] not in flags:
            return term.code or term.flag
        return _words_for(term)

    return str(reworded(message, words_for))


def as_keyword(term: Term) -> str | Term:
    """For what was written in a TOML file, which has keywords even where the command has a flag of that name."""
    if isinstance(term, Option):
        return term.code
    return term.name if isinstance(term, Argument) else term
