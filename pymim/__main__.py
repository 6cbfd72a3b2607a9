"""`python -m pymim` is the `pymim` command."""

from pymim.cli import main

main()
