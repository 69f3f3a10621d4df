"""The built-in readers, one folder for each data layout."""
