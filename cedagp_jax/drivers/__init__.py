"""The loops that feed a method its exact values."""
