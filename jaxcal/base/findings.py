"""What the data show to be wrong with a result. Python, the command and the report each put it in their own words."""

import enum
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

from jaxcal.base.messages import Wording, reworded, rows_in


class Kind(enum.Enum):
    # In the replicates
    HYSTERESIS = enum.auto()
    IDENTICAL_REPLICATES = enum.auto()
    UNLIKE_COLUMNS = enum.auto()
    NOISY_BLANK = enum.auto()
    RUNS = enum.auto()
    UNEQUAL_REPLICATES = enum.auto()
    WILD_REPLICATE = enum.auto()
    SERIAL_REPLICATES = enum.auto()
    PAIRED = enum.auto()
    SHARED_SCATTER = enum.auto()
    # In the residuals
    BEND = enum.auto()
    WILD_OBJECT = enum.auto()
    UNEQUAL_RESIDUALS = enum.auto()
    DRIFT = enum.auto()
    LACK_OF_FIT = enum.auto()
    GROSS_LACK_OF_FIT = enum.auto()  # more than wrong weights can cause
    # In the stated and the estimated errors
    AVERAGED_AWAY = enum.auto()
    NOISY_WEIGHTS = enum.auto()
    ERROR_ON_BOUND = enum.auto()
    SHORT_SERIES = enum.auto()
    EXACT_FIT = enum.auto()
    # In the approximations
    OBSERVED_LEVELS = enum.auto()
    NOISY_X = enum.auto()
    SHARP_BEND = enum.auto()
    PARAMETER_ON_BOUND = enum.auto()
    SKEW = enum.auto()
    NEARLY_STRAIGHT = enum.auto()
    FEW_DEGREES = enum.auto()
    # In other answers than the curve
    EXACT_X = enum.auto()
    UNEQUAL_DIFFERENCES = enum.auto()
    BENT_MEDIAN_LINE = enum.auto()
    X_OF_BOTH_SIGNS = enum.auto()
    SWAPPED_SIDES = enum.auto()


# The symptoms that several causes have.
MILD_LACK_OF_FIT = frozenset([Kind.LACK_OF_FIT])
ANY_LACK_OF_FIT = frozenset([Kind.LACK_OF_FIT, Kind.GROSS_LACK_OF_FIT])
# Where the objects get wrong weights, the residuals over those weights look wrong too.
FROM_WRONG_WEIGHTS = frozenset([Kind.LACK_OF_FIT, Kind.UNEQUAL_RESIDUALS])


class Finding(NamedTuple):
    """Its texts are messages, which hold the rows and the options that they name."""

    kind: Kind
    fact: str  # one clause, which can follow "because"
    detail: str  # the rest of that sentence and any further ones: the evidence, and the harm
    advice: str = ""  # whole sentences, which begin with the best remedy
    grave: bool = False
    remedies: tuple[str, ...] = ()  # the options that ``remedied`` may try, the best first
    explains: frozenset[Kind] = frozenset()  # its symptoms, which are not listed beside it
    replicate: int | None = None  # the column of a wild replicate
    heading: str = ""  # the usual name of the fault, where the fact does not give it

    @property
    def statement(self) -> str:
        """What a signed page says."""
        return self.heading + self.fact + self.detail

    @property
    def text(self) -> str:
        return self.statement + " " + self.advice if self.advice else self.statement

    @property
    def rows(self) -> tuple[int, ...]:
        return rows_in(self.statement)

    def reworded(self, words_for: Wording) -> "Finding":
        return self._replace(fact=reworded(self.fact, words_for), detail=reworded(self.detail, words_for))


def _as_grave_as_its_symptoms(cause: Finding, findings: list[Finding]) -> Finding:
    """A symptom that has the same remedy as its cause is further evidence of that one fault."""
    symptoms = [each for each in findings if each.kind in cause.explains and cause.kind not in each.explains]
    is_confirmed = any(each.grave and each.remedies and each.remedies[:1] == cause.remedies[:1] for each in symptoms)
    return cause._replace(grave=True) if is_confirmed else cause


def causes_among(findings: list[Finding]) -> list[Finding]:
    """Those that no other one explains. It takes a grave cause to explain a grave symptom."""
    findings = [_as_grave_as_its_symptoms(finding, findings) for finding in findings]

    def is_symptom(finding: Finding) -> bool:
        return any(finding.kind in cause.explains and cause.grave >= finding.grave for cause in findings)

    return [finding for finding in findings if not is_symptom(finding)]


def findings_in(result: object) -> list[Finding]:
    """Those of any result but a curve's fit. It gives them by a method ``_findings``, if it can have any."""
    return getattr(result, "_findings", list)()


def warning_lines(texts: Iterable[str]) -> str:
    paragraphs = (
        textwrap.fill(f"Warning: {text!s}", 110, subsequent_indent="  ", break_on_hyphens=False) for text in texts
    )
    return "\n".join(paragraphs)
