"""Tables of readings and saved calibrations."""
