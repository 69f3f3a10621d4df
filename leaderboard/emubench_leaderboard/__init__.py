"""From tracked results to rankings to a static site."""
