"""The validation dossier. Its checks are written once, and pytest runs the same ones."""
