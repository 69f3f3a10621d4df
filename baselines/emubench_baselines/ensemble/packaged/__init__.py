"""The code inside the packages. It imports nothing from emubench."""
