"""The model's process: adapters, isolation and timing."""
