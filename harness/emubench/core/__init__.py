"""What every other layer builds on: variables, coordinates, units, limits and storage."""
