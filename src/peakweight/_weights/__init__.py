"""Learning the weight, freezing it and applying it."""
