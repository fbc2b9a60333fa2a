"""The check-up of the rig: what would spoil H in every cell alike, or could be cured before the scan."""
