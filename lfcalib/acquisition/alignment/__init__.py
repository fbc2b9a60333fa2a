"""All that is measured before the first voxel."""
