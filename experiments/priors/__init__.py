"""What a prior from earlier runs is worth on new members of a family of problems."""
