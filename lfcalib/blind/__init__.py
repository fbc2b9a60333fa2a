"""Fitting the optics with no beads: the pupil to a mean micro image, and the wavefront to any textured scene."""
