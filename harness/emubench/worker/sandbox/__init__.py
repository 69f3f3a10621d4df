"""Confine the model's process with what the Linux kernel offers to any user."""
