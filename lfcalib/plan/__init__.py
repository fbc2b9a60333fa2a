"""What a run will do, worked out with no device open."""
