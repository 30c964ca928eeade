"""The base classes of models and results, summaries and saving."""
