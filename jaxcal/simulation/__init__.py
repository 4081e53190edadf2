"""Many experiments at once: studies, coverage and the bootstrap."""
