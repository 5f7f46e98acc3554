"""Selection, sub-vectors, exchange and evolution control."""
