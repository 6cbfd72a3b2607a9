"""The R engine. Only `worker` imports rpy2, in a process of its own."""
