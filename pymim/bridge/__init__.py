"""The R engine, and the checks of each stage against it."""
