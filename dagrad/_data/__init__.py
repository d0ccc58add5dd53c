"""Reports, fields and time series as they were read, with their units."""
