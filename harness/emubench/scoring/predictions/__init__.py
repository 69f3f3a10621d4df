"""Prediction files, which take the model's place in the pipeline."""
