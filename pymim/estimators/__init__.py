"""The ways to estimate an effect: a protocol, a registry, and a file for each."""
