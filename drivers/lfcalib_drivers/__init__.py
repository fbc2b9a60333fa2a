"""Simulated and real devices. The core finds them by entry point, as it would a lab's own."""
