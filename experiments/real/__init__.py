"""Real problems, scored by how far a run gets past random search."""
