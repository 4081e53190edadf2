"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax

# Whether to show a bar (None: if standard error is a terminal), or a function of the runs done and their total.
Progress = bool | Callable[[int, int], None] | None


@contextlib.contextmanager
def reporter(progress: Progress, total: int) -> Iterator[Callable[[int], None]]:
    if callable(progress):
        yield lambda done: progress(done, total)
    elif jax.process_index() or not (sys.stderr.isatty() if progress is None else progress):
        yield lambda done: None
    else:
        from rich.console import Console
        from rich.progress import Progress as Bar

        with Bar(console=Console(stderr=True), transient=progress is None, refresh_per_second=4) as bar:
            task = bar.add_task("Compiling", total=total)
            yield lambda done: bar.update(task, completed=done, description=f"{done:,} of {total:,} fits")
