"""Parse, run one command, and turn whatever goes wrong into one message."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from jaxcal.base.errors import FitError, InputError
from jaxcal.cli import output, parsers
from jaxcal.cli.arguments import UsageError
from jaxcal.cli.wording import with_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 1 for a fault, 2 for wrong usage and 130 for an interruption."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: output.note(f"warning: {message}")  # type: ignore[assignment]
            command, arguments = parsers.parse(sys.argv[1:] if argv is None else argv)
            importlib.import_module(f"jaxcal.cli.{command}").run(arguments)
        return 0
    except SystemExit as done:  # --help or --version
        return int(done.code or 0)
    except (UsageError, InputError, FitError) as error:
        output.note(f"error: {with_flags(str(error))}")
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        output.note("interrupted")
        return 130
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        output.note(f"error: unexpected {cause} (PYTHONDEVMODE=1 shows where)")
        return 1
