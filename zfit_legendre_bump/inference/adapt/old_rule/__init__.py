"""What plans of versions 1 to 3 need to keep their numbers. Nothing else uses it."""
