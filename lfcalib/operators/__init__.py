"""Linear maps from the planes of a volume to a frame, and their adjoints. They know nothing of solvers."""
