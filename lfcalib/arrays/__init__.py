"""The array mathematics. It depends on nothing else in the package."""
