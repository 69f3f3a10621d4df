"""Task cards, one reader per data layout, and data preparation."""
