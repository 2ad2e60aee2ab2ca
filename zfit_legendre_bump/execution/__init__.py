"""Threads, Dask, checkpoints, progress and random streams."""
