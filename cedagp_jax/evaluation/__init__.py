"""Getting a value for a point: the user's function, and the workers that call it."""
