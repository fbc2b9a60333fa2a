"""Stages and cameras through Micro-Manager's device adapters."""
