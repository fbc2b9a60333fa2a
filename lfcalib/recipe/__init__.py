"""What to measure: the TOML recipe, read, validated and written."""
