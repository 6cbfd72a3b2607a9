"""Writes qc.R: a short R script that repeats an analysis from its source files."""
