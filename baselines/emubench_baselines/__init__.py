"""Reference models and their training. Each exports an ordinary submission."""
