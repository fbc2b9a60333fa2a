"""The calibration window. It holds no calibration logic."""
