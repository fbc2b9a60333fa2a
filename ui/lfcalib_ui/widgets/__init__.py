"""Plain parts that know nothing of calibration."""
