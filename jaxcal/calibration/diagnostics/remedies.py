"""A warning, and the changes to a fit that may end it."""

import re
from typing import NamedTuple

from jaxcal.calibration.estimation.setup import Setup

# Evidence is grave below this p-value, so that about 1 in 100 good fits issues a Python warning.
GRAVE = 1e-3
# The tests of the residuals and of serial correlation are many, and count as one of the others together.
GRAVE_AMONG_MANY = 1e-4
# As the value of a remedy for ``cov``, this stands for ``Covariance.serial()``.
SERIAL = "serial"


class Remedy(NamedTuple):
    keyword: str
    value: bool | str
    variables: tuple[int, ...] = ()  # whose ``Readings`` take the keyword; none if the fit does
    beside: "Remedy | None" = None  # an option of the fit that goes with it

    def words(self, setup: Setup) -> str:
        """In Python's terms, and for a curve in the command's too, which has flags for x and y alone."""
        labels = [re.sub("^x1$", "x", setup.labels[k]) for k in self.variables]
        flag, value = "--" + self.keyword.replace("_", "-"), "" if self.value is True else f" {self.value}"
        argument = f"{self.keyword}={self.value!r}"
        if self.keyword == "cov":
            argument, flag, value = "cov=Covariance.serial()", "--drift", ""
        flags = " ".join(f"{flag}-{label}{value}" for label in labels) or flag + value
        own = argument + f" ({flags})" * (setup.is_curve and set(labels) <= {"x", "y"})
        return own + (f" with {self.beside.words(setup)}" if self.beside else "")


class Caution(NamedTuple):
    text: str
    grave: bool = False
    remedies: tuple[Remedy, ...] = ()  # the best first
    kind: str = ""  # where another test needs to know

    @property
    def reason(self) -> str:
        """Its first clause."""
        return re.split(r"[:,.] | \((?!index)", re.sub(r"^lack of fit: |, in row .*?\),", "", self.text))[0]
