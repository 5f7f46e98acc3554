"""Outside programs as objectives: the problem file, commands, templates and output tables."""
