"""Array functions: the value and derivatives of one block."""
