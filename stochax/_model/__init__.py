"""What the user hands over: the space of the parameters, and the target on it."""
