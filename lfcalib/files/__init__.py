"""The calibration file, other people's PSF files, and images."""
