"""What was observed in each set."""
