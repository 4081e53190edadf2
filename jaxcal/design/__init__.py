"""Choosing an experiment: where to place the objects, and how often to read each."""

from jaxcal.design.optimizing import optimize
from jaxcal.design.result import Design

__all__ = ["Design", "optimize"]
