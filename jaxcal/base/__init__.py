"""Errors, argument checks, pytrees and atomic writes."""
