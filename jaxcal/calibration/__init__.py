"""Readings, models, fits, intervals and diagnostics."""
