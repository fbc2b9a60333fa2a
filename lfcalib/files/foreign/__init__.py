"""Other programs' PSF files."""
