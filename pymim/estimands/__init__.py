"""What is estimated: each arm's values in the target, and the effects that compare them."""
