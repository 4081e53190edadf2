"""Parse, run one command, and turn whatever goes wrong into one message.

Little is imported at the top: until ``main`` begins, Ctrl-C prints a traceback.
"""

import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from types import ModuleType

INTERRUPTED = 130


def _stop(*_: object) -> None:
    os.write(2, b"jaxcal: interrupted\n")
    os._exit(INTERRUPTED)


def _imported(name: str) -> ModuleType:
    """Import a module, with Ctrl-C ending the process at once, which is safe as no file is open yet.

    Libraries turn a KeyboardInterrupt during their import into other errors, or swallow it.
    """
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)
    try:
        return importlib.import_module(f"jaxcal.{name}")
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _leave_a_gpu_alone(command: str) -> None:
    """Merely starting JAX on a card takes some of its memory. A program that has imported JAX keeps its own choice."""
    if command not in ("simulate", "devices") and "jax" not in sys.modules:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 1 for a fault, 2 for wrong usage and 130 for an interruption."""
    errors, messages = map(_imported, ("base.errors", "base.messages"))
    output, parsers, wording = map(_imported, ("cli.output", "cli.parsers", "cli.wording"))
    flags: set[str] = set()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: output.note(f"warning: {message}")  # type: ignore[assignment]
            command, arguments = parsers.parse(sys.argv[1:] if argv is None else argv)
            flags = arguments.flags
            _leave_a_gpu_alone(command)
            _imported(f"cli.{command}").run(arguments)
        return 0
    except SystemExit as done:  # --help or --version
        return int(done.code or 0)
    except (parsers.UsageError, errors.InputError, errors.FitError) as error:
        output.note(f"error: {wording.error_for_command(messages.message_of(error), flags)}")
        return 2 if isinstance(error, parsers.UsageError) else 1
    except KeyboardInterrupt:
        output.note("interrupted")
        return INTERRUPTED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        output.note(f"error: unexpected {cause} (PYTHONDEVMODE=1 shows where)")
        return 1
