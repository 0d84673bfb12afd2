"""Farms chunks out to Dask, round by round, and keeps the store."""
