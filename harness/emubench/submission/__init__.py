"""Manifests, packages, checks and prediction files."""
