"""adapt: from the curve to the model of each mass, its plans, and the further answers of its rows."""
