"""Keeping results: the MLflow store, and exports."""
