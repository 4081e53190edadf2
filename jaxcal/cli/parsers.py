"""Every command's flags and help."""

import argparse
import itertools
import warnings
from collections.abc import Callable, Sequence

from jaxcal import __version__
from jaxcal.base.messages import flag_for
from jaxcal.cli import arguments as kinds
from jaxcal.cli.arguments import SWITCH, Parser, UsageError
from jaxcal.report.text import DETAILS

_ABOUT = """\
Calibrate one instrument against another when both have errors.

commands:
  fit       fit a calibration to a table of readings
  predict   convert new readings with a saved calibration
  compare   test whether two saved calibrations differ, as by drift
  simulate  find how often the intervals hold the truth
  design    choose where to measure
  devices   check a GPU against the CPU, and time both
"""

# The switches that one of these words may follow.
OPTIONAL_WORDS = {"--excess": ("relative",), "--sandwich": ("serial",)} | dict.fromkeys(
    ("--by-run", "--by-run-x", "--by-run-y"), ("offset", "gain", "both")
)


def _reading(add: Callable[..., None]) -> None:
    add("--where", "CONDITION", "use only such rows: Lot=A, Lot=A,B, Lot!=A or 'Conc>0'", action="append")
    add(
        "--exclude",
        "ROWS:REASON",
        "leave out rows by a label or a condition, and record why: 'S3: spilt' or 'row=7: air bubble'",
        kinds.exclusion,
        action="append",
    )
    add("--sheet", "NAME", "the sheet of a workbook")
    add("--decimal", (".", ","), "'.' or ',', if the file does not show it", metavar="MARK")
    add("--encoding", "NAME", "such as cp1250, if the one detected is wrong")


def _outputs(parser: Parser) -> Callable[..., None]:
    add = parser.group("output")
    add("--json", SWITCH, "print JSON in place of text")
    return add


def _fit() -> Parser:
    parser = Parser(
        "jaxcal fit",
        "FILE [options]",
        "Fit y = f(x) to two instruments' readings of the same objects.\n"
        "x is the instrument to calibrate, and y the reference. For example:\n\n"
        "  jaxcal fit readings.xlsx --x Sensor --y Reference --save cal.json --report cal.html\n\n"
        "Most fits need only the first group of flags below.",
        examples=[
            "fit readings.csv",
            "fit balance.csv --x Indication --y Reference --report cal.html --serial B-17 --tolerance 0.001",
            "fit lots.csv --where Lot=A --exclude 'row=7: air bubble'",
            "fit lots.csv --by Lot --csv results.csv",
            "fit readings.csv --type-b-y u=0.02,u_rel_common=0.1% --excess",
            "fit readings.csv --model polynomial --degree 2 --plot cal.png",
            "fit readings.csv --model 'a * x / (b + x)' --start a=10,b=1",
            "fit plate.csv --x Conc --y OD --model logistic4 --profile --detection-limits",
            "fit sensor.csv --x Reading --predictor Temperature --y Reference",
            "fit methods.csv --x Old --y New --variance-ratio 1 --agreement --at 5,20",
            "fit spectra.csv --multivariate classical --x 'nm*' --y octane --factors cv",
        ],
    )
    add = parser.group()
    add("file", "FILE", "CSV, TSV, text, xlsx, xls or ods; - for standard input")
    add = parser.group("the usual flags", "Give columns by name or number. Those left out are found by their headers.")
    add("--x", "COLUMNS", "the instrument to calibrate: its column or columns; in long form, its name")
    add("--y", "COLUMNS", "the reference, likewise")
    add(
        "--label",
        "COLUMN",
        "the column that names the objects, or none. Rows with one name are replicates",
        kinds.column,
    )
    add(
        "--model",
        "MODEL",
        "line (default), line_through_origin, polynomial, power, exponential, logistic4, logistic5, "
        "or a formula in x (with --predictor, in x1, x2, ...)",
    )
    add("--save", "FILE", "write the calibration, for the other commands")
    add("--report", "FILE", "write a report that can be printed and signed")
    add("--plot", "FILE", "draw the curve and the residuals as png, pdf or svg")

    add = parser.group("more about the table")
    add("--predictor", "COLUMNS", "a further x, such as a temperature; may be repeated", action="append")
    add("--u-x", "COLUMN", "the column of x's standard uncertainties, or none", kinds.column)
    add("--u-y", "COLUMN", "the same for y", kinds.column)
    add(
        "--corr-xy",
        "COLUMN",
        "the column of correlations between the errors of x and y; or none; or a number",
        kinds.column_or_number,
    )
    add(
        "--shared",
        ("x", "y", "both", "none"),
        "the side whose column of uncertainties is one error common to all points",
    )
    add("--by", "COLUMNS", "make one fit for each group of rows that agree in these columns")
    add("--each", ("x", "y"), "make one fit for each column of that side, in place of averaging them")
    add("--missing", ("refuse", "drop"), "what to do with a row that lacks a reading (default: refuse)")
    add("--cov-x", "FILE", "x's covariance matrix: a file, a sheet, or FILE:SHEET")
    add("--cov-y", "FILE", "the same for y")
    add("--cov-xy", "FILE", "the same between x (rows) and y (columns)")
    _reading(add)

    add = parser.group(
        "uncertainties beside those in the table",
        "TERMS are standard uncertainties, as in u=0.02,u_rel_common=0.1%: u and u_rel\n"
        "are independent between objects; u_common and u_rel_common are shared by all.\n"
        "Write U in place of u for an expanded uncertainty, with its k: U_common=0.02,k=2.\n"
        "Write limit for a rectangular limit of plus or minus so much, and resolution for\n"
        "the last digit of a display: limit_rel=0.1%,resolution=0.01.",
    )
    add(
        "--type-b-x",
        "TERMS",
        "type B terms of x. Later readings are taken not to share this calibration's common error of x",
        kinds.type_b_terms,
        action="extend",
    )
    add("--type-b-y", "TERMS", "the same for y", kinds.type_b_terms, action="extend")
    add("--u-dof-x", "DOF", "the degrees of freedom of x's u, as 9; or of several terms, as u=9,u_common=4", kinds.dofs)
    add("--u-dof-y", "DOF", "the same for y", kinds.dofs)

    add, rules = parser.group("the replicates"), ("proportional", "two-component", "power")
    add(
        "--variance-factors-x",
        rules,
        "x's scatter is a constant CV (1/x^2 weighting), that plus a constant part, or a power of the level",
    )
    add("--variance-factors-y", rules, "the same for y")
    add(
        "--by-run",
        SWITCH,
        "each column of replicates is one run or day, whose readings share an error (--by-run offset, gain or both)",
    )
    add("--by-run-x", SWITCH, "the same for x alone")
    add("--by-run-y", SWITCH, "the same for y alone")
    add("--paired", SWITCH, "x's and y's replicates in the same column were read together")

    add = parser.group("drift")
    add("--drift-x", SWITCH, "x has errors that are correlated in time: estimate their size and their correlation")
    add("--drift-y", SWITCH, "the same for y")
    add("--times", "COLUMN", "when each object was read, as a number; by default the rows are in the order of time")

    add = parser.group("the model and the method")
    add(
        "--degree",
        "N",
        "the degree of a polynomial, or auto to choose it; also for --multivariate curved",
        kinds.whole_or("auto"),
    )
    add("--max-degree", "N", "the highest degree that --degree auto tries (default 6)", kinds.whole)
    add(
        "--start",
        "a=1,b=2",
        "rough values of the parameters, which a formula needs",
        kinds.named_numbers,
        action="extend",
    )
    add("--fixed", "a=0", "hold parameters at these values", kinds.named_numbers, action="extend")
    add(
        "--bounds",
        "b=0:5",
        "keep parameters within these ranges; b=0: has no upper end",
        kinds.named_ranges,
        action="extend",
    )
    add("--variance-ratio", "R", "Deming regression: the variance of a reading of y over that of x", kinds.number)
    add("--variances", ("pooled", "minque"), "estimate them from the replicates (default), or from the residuals too")
    add("--rescale", SWITCH, "the stated uncertainties are known only up to a factor")
    add("--excess", SWITCH, "estimate the scatter that the uncertainties do not explain (--excess relative: as a CV)")
    add(
        "--sandwich",
        SWITCH,
        "take the uncertainty from the residuals, for unequal scatter (--sandwich serial: for drift)",
    )
    add("--sandwich-by", "COLUMN", "as --sandwich, where rows with the same entry in COLUMN share an error")
    add("--remedied", SWITCH, "apply the remedies that the warnings name, and say which")
    for flag, words in OPTIONAL_WORDS.items():
        for word in words:
            add(f"{flag}-{word}", SWITCH, argparse.SUPPRESS, dest=flag[2:].replace("-", "_"), const=word)
    add("--second-order", SWITCH, "allow for noise in x that is large compared with its range or the curve's bend")
    add("--relative-to", ("observed", "fitted"), "the values at which relative uncertainties are taken")
    add("--wald", SWITCH, "take the estimated variances as known, which makes the intervals too narrow")
    add("--level", "P", "the confidence level of the intervals and the band (default 0.95)", kinds.probability)

    add = parser.group("further answers")
    add("--profile", SWITCH, "profile intervals of the parameters, which need not be symmetric")
    add("--agreement", SWITCH, "compare two methods: test a = 0 and b = 1; the bias; limits of agreement")
    add("--passing-bablok", SWITCH, "compare two methods by Passing-Bablok regression, which resists outliers")
    add("--at", "X,X", "the values of x at which --agreement, --tolerance and --report give results", kinds.numbers)
    add("--relative", SWITCH, "with --agreement: differences as fractions of x")
    add("--detection-limits", SWITCH, "LOD and LOQ by ISO 11843-2, where x is the amount and y the signal")
    add("--alpha", "P", "for those limits, the risk of a false detection (default 0.05)", kinds.probability)
    add("--beta", "P", "for those limits, the risk of missing a sample (default 0.05)", kinds.probability)
    add("--replicates", "N", "for those limits, the number of readings of a sample (default 1)", kinds.whole)

    add = parser.group(
        "the report's first page", "Only --tolerance and --decision-rule work without --report. See also --at."
    )
    add("--details", "FILE", "a TOML file with values for the flags below and for --at")
    add("--title", "TEXT", "the report's heading")
    for name, heading in DETAILS.items():
        add(flag_for(name), "TEXT", heading.lower())
    add(
        "--purpose",
        ("instrument", "assay", "comparison"),
        "what comes first: the corrections (instrument), the amounts (assay) or the bias (comparison)",
    )
    add("--tolerance", "LIMIT", "state whether x's errors are within 0.5, 1%%, 0.5+1%%, 0.25%%FS or '0.25%% of 160'")
    add("--decision-rule", ("guarded", "simple"), "keep a guard band of U (default), or judge the errors alone")

    add = parser.group(
        "several channels or quantities",
        "--x selects the reading's columns and --y the reference's, as a list, a glob or\n"
        "FIRST:LAST. COV is one variance, one for each column, or a file with a matrix.",
    )
    add(
        "--multivariate",
        ("classical", "curved", "eiv"),
        "classical and curved take the reference as exact; eiv allows errors in both",
    )
    add("--factors", "N", "classical: factors in the residuals, or cv to choose", kinds.whole_or("cv"))
    add("--select", "N", "classical: channels to keep, or cv", kinds.whole_or("cv"))
    add("--components", "N", "classical: principal components to keep, or cv", kinds.whole_or("cv"))
    add("--cov-setpoint", "COV", "classical: the covariance of the set points' errors", kinds.numbers_or_file)
    add("--cov-reading", "COV", "eiv: the covariance of one reading's errors", kinds.numbers_or_file)
    add("--cov-reference", "COV", "eiv: the covariance of one reference value's errors", kinds.numbers_or_file)

    add = _outputs(parser)
    add("--csv", "FILE", "with --by or --each: write the table, unrounded")
    return parser


def _predict() -> Parser:
    parser = Parser(
        "jaxcal predict",
        "CALIBRATION (VALUE ... | --file FILE) [options]",
        "Convert new readings x to the reference's scale y, with their uncertainties.",
        examples=[
            "predict cal.json 12.5 14.1",
            "predict cal.json 12.5 --replicates 5",
            "predict cal.json --file today.csv --multiple --csv results.csv",
            "predict cal.json 100 --inverse --u 0",
        ],
    )
    add = parser.group()
    add("calibration", "CALIBRATION", "a file from jaxcal fit --save")
    add(
        "values",
        "VALUE",
        "the readings to convert; with several predictors or channels, one value of each",
        kinds.number,
        nargs="*",
    )
    add = parser.group("readings from a file")
    add("--file", "FILE", "a table with one reading in each row; - for standard input")
    add("--column", "COLUMNS", "the readings, or their replicates (default: named as in the calibration)")
    add("--u-column", "COLUMN", "their standard uncertainties, or none", kinds.column)
    add("--label", "COLUMN", "their names, or none. Rows with the same name are averaged", kinds.column)
    add("--dilution", "COLUMN", "the dilution factors, by which the results are multiplied; or none", kinds.column)
    _reading(add)

    add = parser.group("the interval")
    add("--u", "U", "each reading's whole standard uncertainty (default: the instrument's own)", kinds.number)
    add("--replicates", "N", "the number of readings that each value is the mean of", kinds.whole)
    add("--level", "P", "the confidence level of a single-use interval (default 0.95)", kinds.probability)
    add("--inverse", SWITCH, "the readings are of y: find the x behind them")
    add(
        "--given",
        "x2=25",
        "with --inverse: the other predictors, unless the file has them",
        kinds.named_numbers,
        action="extend",
    )
    add("--multiple", SWITCH, "multiple-use intervals, for any number of future readings")
    add("--tolerance", SWITCH, "tolerance intervals: multiple-use intervals with a guarantee for this very calibration")
    add("--alpha", "P", "the share of multiple-use intervals that may miss the truth (default 0.05)", kinds.probability)
    add(
        "--gamma", "P", "the risk that the calibration itself makes more of them miss (default 0.01)", kinds.probability
    )

    add = parser.group("a multivariate calibration", "COV is as in jaxcal fit.")
    add("--estimator", ("gls", "blp"), "classical: gls (default), or blp, the best linear predictor")
    add("--mean", "A,B", "blp or curved: the mean of the samples' population", kinds.numbers)
    add("--cov", "COV", "the covariance of that population", kinds.numbers_or_file)
    add(
        "--cov-object",
        "COV",
        "classical: the covariance of the errors that a sample's replicates share",
        kinds.numbers_or_file,
    )
    add(
        "--bounds",
        "LOW,HIGH",
        "curved: the range to search; give it once for each quantity",
        kinds.numbers,
        action="append",
    )
    add("--region", SWITCH, "classical: give the box around Brown's exact joint region in place of the intervals")

    add = _outputs(parser)
    add("--csv", "FILE", "write the results as a table, unrounded")
    add("--save-cov", "FILE", "write the results' covariance matrix as CSV, for --cov-y of jaxcal fit")
    return parser


def _simulate() -> Parser:
    parser = Parser(
        "jaxcal simulate",
        "SOURCE [options]",
        "Simulate and fit an experiment many times; count how often intervals hold the truth.",
        examples=[
            "simulate cal.json",
            "simulate experiment.toml --interval region,band --bias",
            "simulate cal.json --interval predict --at 10,20,30",
            "simulate grid.toml --runs 1e6 --checkpoint state --plot coverage.png",
        ],
    )
    add = parser.group()
    add("source", "SOURCE", "a saved calibration, taken as the truth, or an experiment or grid in TOML")
    add(
        "--interval",
        "KINDS",
        "any of region (default), parameters, profile, band, pointwise, predict, multiple, inverse",
        lambda text: [kind.strip() for kind in text.split(",")],
        action="extend",
    )
    add("--at", "X,X", "the true x at which to judge a band, a prediction or an inverse", kinds.numbers)
    add("--level", "P", "the confidence level of the intervals (default 0.95)", kinds.probability)
    add("--bias", SWITCH, "add each parameter's bias, scatter, mean u and mean interval width")
    add("--runs", "N", "the number of runs of each experiment (default 10000)", kinds.whole)
    add("--seed", "N", "the seed of the random numbers (default 0)", kinds.whole)
    add("--precision", ("float64", "float32"), "the precision of the simulated fits (default float64)")
    add("--checkpoint", "FOLDER", "save the progress in this folder, and resume from it")
    add = _outputs(parser)
    add("--plot", "FILE", "draw the coverage as png, pdf or svg")
    add("--csv", "FILE", "write a tidy table, with a row for each statistic of each experiment")
    return parser


def _devices() -> Parser:
    parser = Parser(
        "jaxcal devices",
        "[CASE ...] [options]",
        "Run simulated calibrations on JAX's devices, such as a GPU, and on one CPU device.\n"
        "Compare the two, and print their rates. The exit status is 1 if they disagree.",
        examples=["devices", "devices line --runs 1e9"],
    )
    add = parser.group()
    add(
        "cases",
        "CASE",
        "line, dense, cubic, float32, covariance, evaluate, quantiles, bootstrap, fit_many or gradient",
        nargs="*",
    )
    add("--runs", "N", "the number of runs to time (default: about 2 seconds' worth)", kinds.whole)
    _outputs(parser)
    return parser


def _design() -> Parser:
    parser = Parser(
        "jaxcal design",
        "SOURCE [options]",
        "Place an experiment's objects, and share out its readings, so that a criterion is smallest.",
        examples=[
            "design cal.json",
            "design experiment.toml --bounds 0,100 --spacing 5 --save better.toml",
            "design experiment.toml --criterion multiple --budget 200 --cost 1,4 --plot design.png",
            "design experiment.toml --budget 500 --object-cost 20",
            "design experiment.toml --width 0.02 --of b --object-cost 20",
        ],
    )
    add = parser.group()
    add("source", "SOURCE", "a saved calibration, or an experiment in TOML, to improve on")
    add(
        "--bounds",
        "LOW,HIGH",
        "the range of the true x, with a pair for each predictor (default: the present range)",
        kinds.numbers,
    )
    add(
        "--candidates",
        "X,X",
        "the only places that objects can have; with several predictors, each place's numbers in turn",
        kinds.numbers,
    )
    add(
        "--constraint", "RULE", "a rule that every place must meet, as 'x1 + x2 <= 1'; may be repeated", action="append"
    )
    add("--add", "N", "keep the objects and readings of SOURCE, and place N more objects", kinds.whole)
    add(
        "--criterion",
        ("D", "A", "average", "worst", "band", "multiple"),
        "the parameters' determinant (default) or trace; the curve's mean or largest variance; "
        "the mean width of the band or of the multiple-use interval",
    )
    add("--at", "X,X", "the x over which a variance or a width is judged (default: the whole range)", kinds.numbers)
    add("--budget", "COST", "choose the replicates too, at no more than this cost", kinds.number)
    add("--cost", "X,Y", "the cost of one reading of each instrument (default 1)", kinds.numbers)
    add("--spacing", "DISTANCE", "the least distance between two objects", kinds.number)
    add(
        "--prior",
        "A,B",
        "a likely set of parameters; repeat it for a design that suits them all",
        kinds.numbers,
        action="append",
    )
    add("--starts", "N", "the number of searches, each from its own start (default 16)", kinds.whole)
    add = parser.group(
        "the size of the experiment",
        "Any of these chooses the numbers of objects, runs and readings, and keeps the\n"
        "pattern of the objects. Give one of --budget, --width and --power.",
    )
    add("--object-cost", "COST", "the cost of each object, apart from its readings", kinds.number)
    add("--run-cost", "COST", "the cost of each run, if an instrument has a run_sd", kinds.number)
    add("--objects", "LEAST,MOST", "the range of the number of objects (default: up to 100)", kinds.numbers)
    add("--width", "WIDTH", "find the cheapest design whose interval is at most this wide", kinds.number)
    add(
        "--of",
        "NAME",
        "the interval that --width is for: a parameter; or band, pointwise, predict or inverse, over --at",
    )
    add("--power", "P", "find the cheapest design whose test of --null has this power", kinds.probability)
    add("--null", "a=0,b=1", "the hypothesis to reject", kinds.named_numbers, action="extend")
    add("--level", "P", "the confidence level of that interval or test (default 0.95)", kinds.probability)
    add = _outputs(parser)
    add("--save", "FILE", "write the new experiment as TOML, for simulate")
    add("--plot", "FILE", "draw the design as png, pdf or svg")
    return parser


def _compare() -> Parser:
    parser = Parser(
        "jaxcal compare",
        "NEW OLD [options]",
        "Test whether an instrument has drifted between two calibrations, and show by how much.",
        examples=["compare 2026.json 2025.json", "compare 2026.json 2025.json --at 0,50,100"],
    )
    add = parser.group()
    add("new", "NEW", "a file from jaxcal fit --save")
    add("old", "OLD", "another, whose curve is subtracted")
    add("--at", "X,X", "the readings at which to give the difference (default: near the objects)", kinds.numbers)
    add("--level", "P", "the confidence level of the intervals and the test (default 0.95)", kinds.probability)
    _outputs(parser)
    return parser


COMMANDS = {
    "fit": _fit,
    "predict": _predict,
    "compare": _compare,
    "simulate": _simulate,
    "design": _design,
    "devices": _devices,
}


def _joined(words: Sequence[str]) -> list[str]:
    """``--excess relative`` as one word. If the flag took a value, it would take the file's name after it too."""
    joined: list[str] = []
    for word in words:
        flag, _, value = word.partition("=")
        if joined and word in OPTIONAL_WORDS.get(joined[-1], ()):
            joined[-1] += f"-{word}"
        else:
            joined.append(f"{flag}-{value}" if value in OPTIONAL_WORDS.get(flag, ()) else word)
    return joined


def parse(words: Sequence[str]) -> tuple[str, argparse.Namespace]:
    """The command, which is also the name of its module, and its arguments."""
    if words and words[0] in COMMANDS:
        for flag, word in itertools.pairwise(words):
            if (words[0], flag) == ("predict", "--tolerance") and word.lstrip(".")[:1].isdigit():
                warnings.warn(f"--tolerance takes no limit here, so {word} is converted as a reading", stacklevel=1)
        return words[0], COMMANDS[words[0]]().parse(_joined(words[1:]))
    parser = Parser(
        "jaxcal",
        "COMMAND [options]",
        _ABOUT,
        examples=["fit readings.csv --save cal.json", "predict cal.json 12.5", "fit --help"],
    )
    parser.add_argument("--version", action="version", version=f"jaxcal {__version__}")
    parser.parse_known_args(words[:1])
    problem = f"{words[0]!r} is not a command" if words else "a command is missing"
    raise UsageError(f"{problem}: use one of {', '.join(COMMANDS)}. See jaxcal --help")
