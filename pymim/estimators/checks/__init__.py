"""Checks of the model and the data that do not depend on the endpoint."""
