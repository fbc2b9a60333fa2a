"""The one chain from raw counts to light on a lens grid, for calibrations, fits and volumes."""
