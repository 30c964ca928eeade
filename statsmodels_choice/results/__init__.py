"""Results, their summaries and their saved form."""
