"""The fields of a saved calibration. They are a format, described in docs/saving.md: every version stays readable."""
