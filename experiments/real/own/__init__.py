"""Six problems written here from their physics, each a `cost` on `BOUNDS`. None is tuned on."""
