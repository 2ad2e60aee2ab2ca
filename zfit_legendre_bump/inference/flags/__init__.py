"""The flags of a row, and the further fits that some of them take."""
