"""The machinery beneath the stages: predicting in tiles, and choosing the synthesis design."""
