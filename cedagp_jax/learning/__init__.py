"""Learning a method's continuous settings from a family of problems."""
