"""Mergeable sums, and the scores computed from them."""
