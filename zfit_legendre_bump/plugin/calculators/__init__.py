"""What hepstats needs."""
