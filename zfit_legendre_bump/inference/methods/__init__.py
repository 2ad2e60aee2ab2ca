"""The methods that a hunt may use, and those that are derived from the envelope."""
