"""Our times, beside those of a release and of the tools that people would otherwise use."""
