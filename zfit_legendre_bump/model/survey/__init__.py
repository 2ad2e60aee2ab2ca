"""What the data show before any fit."""
