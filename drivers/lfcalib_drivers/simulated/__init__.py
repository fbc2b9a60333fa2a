"""A small optical bench: the camera renders from where the stage truly is."""
