"""Remembers: the journal, the Zarr dataset and the format versions."""
