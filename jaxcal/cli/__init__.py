"""The ``jaxcal`` command. JAX is imported only once the arguments have been parsed."""

from jaxcal.cli.running import main

__all__ = ["main"]
