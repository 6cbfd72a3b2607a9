"""Kinds of outcome and measures of effect. Only this package knows them by name."""
