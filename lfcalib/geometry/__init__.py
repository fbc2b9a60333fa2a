"""The lens grid, the rectified pixel grid, and the way from voxels to millimetres."""
