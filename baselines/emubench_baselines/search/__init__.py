"""Architecture search: serial against random wiring."""
