"""Frozen results, and their text, pictures and files."""
