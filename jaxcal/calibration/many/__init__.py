"""Many real data sets in one call."""
