"""The stages of MIM, named as in the paper."""
