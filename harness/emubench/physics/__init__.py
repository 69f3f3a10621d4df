"""Reference solvers that generate data."""
