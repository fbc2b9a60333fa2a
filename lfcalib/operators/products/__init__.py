"""The ways to project one depth. `projection.py` chooses among them."""
