"""ClimateBench: annual anomalies, in one pair of files per experiment."""
