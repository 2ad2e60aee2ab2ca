"""From a zfit loss to the categories and the profile of the engine."""
