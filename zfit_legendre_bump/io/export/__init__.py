"""What is written: records, our own JSON, and the formats of others."""
