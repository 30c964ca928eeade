"""Data that stay with Dask."""
