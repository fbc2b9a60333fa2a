"""The engine that turns a recipe and a rig into a calibration file."""
