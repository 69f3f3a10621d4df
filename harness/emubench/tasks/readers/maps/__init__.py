"""What the tasks that map forcings to climate fields have in common."""
