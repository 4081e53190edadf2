"""``jaxcal fit --by``: one fit for each group of a file's rows, or each of its columns, and a table of the results."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jaxcal.base.errors import FitError, InputError
from jaxcal.base.findings import warning_lines
from jaxcal.base.formatting import interval_cells, table
from jaxcal.base.labelled import labels_of
from jaxcal.base.messages import reworded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.inference.detection import NAMES as LIMITS
from jaxcal.calibration.inference.digits import digits_of
from jaxcal.calibration.many.fitting import fit_setups
from jaxcal.calibration.many.result import failures_of
from jaxcal.calibration.result import findings_of, solved_of
from jaxcal.cli import output
from jaxcal.cli.answers import OF_DETECTION
from jaxcal.cli.arguments import given
from jaxcal.cli.wording import error_for_command, for_command
from jaxcal.io.read import Table, description_of

FIGURES = ("{}", "u({})", "lower({})", "upper({})")  # the keys of a parameter's columns


def run(
    arguments: Namespace,
    by: list[str],
    tables: dict[tuple[str, ...], list[Table] | InputError],
    setup_of: Callable[[list[Table]], Setup],
) -> None:
    def attempt(found: list[Table] | InputError) -> Setup | InputError:
        try:
            return found if isinstance(found, InputError) else setup_of(found)
        except InputError as error:
            return error

    names, read = (
        list(map(", ".join, tables)),
        [each[0] if isinstance(each, list) else None for each in tables.values()],
    )
    level, method = arguments.level or 0.95, "profile" if arguments.profile else "linearised"
    with output.working("fitting"):
        fits = fit_setups(list(map(attempt, tables.values())), output.progress("fitted"))
        columns = fits.table(level, method)
        if arguments.detection_limits:
            limits = fits.detection_limits(**given(arguments, OF_DETECTION))
            columns |= {words: getattr(limits, name) for name, words in LIMITS.items()}
        labels = [labels_of(each and each.x) for each in read]
        errors = {
            k: error_for_command(reworded(message, labels[k].identified), arguments.flags)
            for k, message in failures_of(fits).items()
        }
        cautions = [
            [for_command(finding.text) for finding in findings_of(fit, own)]
            for fit, own in zip(fits, labels, strict=True)
        ]
        further = [digits_of(solved_of(fit), 2).further for fit in fits]
    descriptions = [for_command(description_of(each)) if each else None for each in read]
    counts = [len(each.x) if each else 0 for each in read]

    groups: list[dict[str, Any]] = [
        {"group": name, "entries": entries, "objects": counts[k]}
        | {key: columns[key][k].item() for key in columns}
        | {"error": errors.get(k), "warnings": cautions[k], "description": descriptions[k]}
        for k, (name, entries) in enumerate(zip(names, tables, strict=True))
    ]
    content = {
        "equation": fits.model.equation,
        "names": fits.names,
        "by": arguments.by,
        "grouped_by": by,
        "level": level,
    }
    kind = "profile intervals" if arguments.profile else "intervals"
    heading = f"{fits.model.equation}, fitted to each {' and '.join(by)}, with {100 * level:.10g} % {kind}"
    description = next(f"For {name}: {text}" for name, text in zip(names, descriptions, strict=True) if text)
    warnings = warning_lines(f"{group['group']}: {line}" for group in groups for line in group["warnings"])
    excluded = [f"{name}: {line}" for name, each in zip(names, read, strict=True) if each for line in each.excluded]
    description = "\n".join([description, *(f"Excluded from {line}." for line in excluded if "is missing" in line)])
    text = description, heading, _table(by, fits.names, groups, further), warnings
    output.show(arguments.json, content | {"groups": groups}, *text)
    header = [*by, "objects", *columns, "note"]
    rows = [
        [
            *group["entries"],
            *(group[key] for key in ("objects", *columns)),
            group["error"] or " ".join(group["warnings"]),
        ]
        for group in groups
    ]
    output.write_files(arguments, [arguments.file], csv=lambda path: output.write_csv(path, header, rows))
    if errors:
        listed = "; ".join(f"{names[k]}: {message}" for k, message in list(errors.items())[:5])
        raise FitError(f"{len(errors)} of {len(names)} groups could not be fitted. {listed}")


def _table(by: list[str], parameters: tuple[str, ...], groups: list[dict[str, Any]], further: list[int]) -> str:
    """``further`` has the digits that each group's estimates need beyond the place of their uncertainties."""
    limits = [name for name in LIMITS.values() if name in groups[0]]
    figures = [label for name in parameters for label in (name, "u", "from", "to")]
    header, rows = [*by, "objects", *figures, "lack of fit p", *limits, ""], []
    for group, digits in zip(groups, further, strict=True):
        each = ([group[form.format(name)] for form in FIGURES] for name in parameters)
        cells = [cell for numbers in each for cell in interval_cells(*numbers, 0, further=digits)[:4]]  # type: ignore[call-arg]
        cells.append(f"{group['lack of fit p']:.2g}")
        cells += [f"{group[name]:.4g}" for name in limits]
        note = "failed" if group["error"] else "warning" if group["warnings"] else ""
        rows.append(
            [*group["entries"], str(group["objects"]), *("-" if cell == "nan" else cell for cell in cells), note]
        )
    return table(header, rows, text=(*range(len(by)), len(header) - 1))
