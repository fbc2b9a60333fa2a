"""Judging a PSF, and showing the judgement."""
