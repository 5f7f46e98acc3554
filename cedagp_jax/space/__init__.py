"""Where a search may go: the box, scales, integers and constraints."""
