"""Reads a published baseline table, as printed or in tidy form."""
