"""Simulates a target population that matches a published baseline table."""
