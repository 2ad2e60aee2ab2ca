"""Tables in text and in YAML."""
