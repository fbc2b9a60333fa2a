"""Stand-ins for hardware: stage controllers on pseudo-terminals, and a GenICam camera."""
