"""Code that is copied into submissions. It imports nothing from emubench."""
