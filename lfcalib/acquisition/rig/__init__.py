"""The stage and the camera, used as one. It knows nothing of H."""
