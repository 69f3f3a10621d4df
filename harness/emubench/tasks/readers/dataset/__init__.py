"""An organiser's own files, read as a card describes them."""
