"""Taking the advice that a message holds, as a user would: by its spelling in Python, and by its flags."""

import shlex

import jaxcal as jc
from jaxcal.base.messages import Option, parts_of

# Between the options of one piece of advice there stands only one of these.
TOGETHER = (" ", " with ", " and ", ", and fit with ")
NAMES = {"Covariance": jc.Covariance, "polynomial": jc.models.polynomial, "formula": jc.models.formula}


def alternatives(message):
    """Each way out that a message offers, as a list of options. Those whose value the user must choose are left out."""
    groups, between = [], None
    for part in parts_of(message):
        if isinstance(part, Option):
            if between not in TOGETHER or not groups:
                groups.append([])
            groups[-1].append(part)
            between = ""
        elif between is not None:
            between += str(part)
    return [group for group in groups if all(option.value is not None for option in group)]


def keywords_of(option):
    return eval(f"dict({option.code})", dict(NAMES))


def with_flags(line, options):
    """The command line with the options' flags, in place of any that it had of the same name."""
    words = shlex.split(line)
    advised = [word for option in options for word in shlex.split(option.flag)]
    for flag in (word for word in advised if word.startswith("--") and word in words):
        place = words.index(flag)
        has_value = place + 1 < len(words) and not words[place + 1].startswith("--")
        del words[place : place + 1 + has_value]
    return shlex.join(words + advised)
