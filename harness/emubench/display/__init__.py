"""Showing scores in a notebook. Nothing here knows a result: it gets plain values."""
