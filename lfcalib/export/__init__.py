"""Writing a PSF for other tools."""
