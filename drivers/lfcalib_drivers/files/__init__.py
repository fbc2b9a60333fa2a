"""A camera whose own software saves its frames into a folder."""
