"""Getting a value for a point: functions, workers and outside programs."""
