"""The mean of a binary, continuous or count outcome, or of several together."""
