"""`minimize` in the forms that other libraries call."""
