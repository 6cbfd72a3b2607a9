"""Ordered categories, with a cumulative logit or probit model."""
