"""From a raw camera image to a volume on disk."""
