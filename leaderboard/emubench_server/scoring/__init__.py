"""The scorer: a process of its own, which works through the queue."""
