"""What is done with finished sweeps: rank tests, and the share of targets reached."""
