"""Endpoints: everything that differs between kinds of outcome. `base.Endpoint` is the interface."""
