"""What was paid for: histories, checkpoints, and the tables and text that they come from."""
