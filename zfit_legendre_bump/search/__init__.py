"""The hunts: checked options, and the loop over masses."""
