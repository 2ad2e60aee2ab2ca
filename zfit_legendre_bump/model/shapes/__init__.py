"""The shapes of signals and of background components."""
