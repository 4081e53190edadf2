"""A tolerance as people write it, and the statement of conformity in words."""

import re
from typing import NamedTuple

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument
from jaxcal.calibration.conformity import FAIL, PASS, Judgement, Tolerance

RULES = {
    "guarded": "Decision rule: a guard band of U (ILAC-G8:09/2019, 4.2.3). An error passes if it is within the "
    "tolerance by more than its U, and fails if it is beyond it by more. In between, the verdict is conditional. The "
    "risk that a pass is wrong is at most {risk}.",
    "simple": "Decision rule: simple acceptance (ILAC-G8:09/2019, 4.2.1). An error passes if it is within the "
    "tolerance. U is not counted, so the risk of a wrong decision reaches 50 % at the limit.",
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OF = rf"of\s*(?P<scale>{_NUMBER})|(?:of\s*)?(?:the\s*)?(?:(?P<full>F\.?S\.?|full[ -]scale)|reading|rdg)"
_TERM = re.compile(rf"(?i)\s*±?\s*(?P<size>{_NUMBER})\s*(?:(?P<unit>%|ppm)\s*(?:{_OF})?)?\s*(?:\+(?!$)|$)")


class Specification(NamedTuple):
    tolerance: Tolerance
    full_scale: float | None = None  # if part of the absolute limit is a share of the largest reference value

    @classmethod
    def checked(cls, tolerance: float | str, rule: str | None, largest: float) -> "Specification":
        absolute, relative, full_scale, text, place = 0.0, 0.0, None, str(tolerance).strip(), 0
        while place < len(text) and (term := _TERM.match(text, place)):
            size, place = float(term["size"]) / {"": 1, "%": 100, "ppm": 1e6}[(term["unit"] or "").lower()], term.end()
            full_scale = largest if term["full"] else full_scale
            if term["unit"] and not (term["full"] or term["scale"]):
                relative += size
            else:
                absolute += size * (largest if term["full"] else float(term["scale"] or 1))
        if place < len(text) or not 0 < absolute + relative < np.inf:
            raise InputError(
                argument("tolerance")
                + f" is {tolerance!r}: give a limit in the unit of x, such as 0.5; or '1%' of the reading, '0.25% FS' "
                "of full scale, '0.25% of 160', or a sum such as '0.5+1%'"
            )
        rule = validate.as_choice("decision_rule", rule or "guarded", tuple(RULES))
        return cls(Tolerance(absolute, relative, rule), full_scale)

    def in_words(self, unit: str | None) -> str:
        absolute, relative, _ = self.tolerance
        terms = [f"{absolute:.12g} {unit or ''}".strip()] * (absolute > 0)
        share = f"{100 * relative:.12g} %" if relative >= 1e-4 else f"{1e6 * relative:.12g} ppm"
        terms += [f"{share} of the reading"] * (relative > 0)
        return f"the tolerance of ± {terms[0] if len(terms) == 1 else '(' + ' + '.join(terms) + ')'}"


class Conformity(NamedTuple):
    """Its fields are the keys of the command's JSON."""

    conforms: bool | None  # None if that cannot be stated
    statement: str
    judged: str
    decision_rule: str
    verdicts: list[str]  # at each point
    tolerance: np.ndarray  # likewise
    readings: int  # that were judged
    readings_outside: int


def conclude(
    specification: Specification, x: np.ndarray, judgement: Judgement, judged: str, unit: str | None, level: float
) -> Conformity:
    """``judged`` says in words what was judged at the points x."""
    (verdicts, total, outside, beyond), tolerance = judgement, specification.tolerance
    limit, count = specification.in_words(unit), len(verdicts)
    readings = f" {outside} of the {total} readings {'is' if outside == 1 else 'are'} outside it." * bool(outside)
    if beyond:
        readings += f" Readings beyond these points were not judged, but the tolerance is exceeded by {beyond} of them."
    conforms, statement = None, f"The instrument conforms: it is within {limit} at every point listed."
    if failed := verdicts.count(FAIL):
        conforms = False
        statement = f"The instrument does not conform: it is outside {limit} at {failed} of the {count} points listed."
    elif unsure := count - verdicts.count(PASS):
        statement = f"Conformity with {limit} cannot be stated at {unsure} of the {count} points listed."
    else:
        conforms = True
    if specification.full_scale is not None:
        judged += f" Full scale is taken as the largest reference value, {specification.full_scale:.6g}."
    judged += " " + RULES[tolerance.rule].format(risk=f"{50 * (1 - level):.10g} %")
    return Conformity(
        conforms, statement + readings, judged, tolerance.rule, verdicts, tolerance.limits(x), total, outside
    )
