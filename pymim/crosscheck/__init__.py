"""One analysis in both engines, with a verdict."""
