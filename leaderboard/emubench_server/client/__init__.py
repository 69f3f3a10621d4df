"""A participant's side of a competition. It needs neither Django nor the `server` extra."""
