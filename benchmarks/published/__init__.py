"""Other packages' published examples, refitted here; `__main__` writes the table."""
