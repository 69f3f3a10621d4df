"""The web process: routes, pages, and the production server in front of them."""
