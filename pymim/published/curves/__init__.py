"""Reconstructs patients from a digitized Kaplan–Meier curve."""
