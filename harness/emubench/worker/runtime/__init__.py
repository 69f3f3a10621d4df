"""What runs in the model's process.

It may run in another environment than emubench's own, so it needs only Python 3.9, NumPy and the
model's framework, and its imports are relative.
"""
