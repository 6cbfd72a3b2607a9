"""`python -m pymim` is the `pymim` command."""

from pymim.cli import main

if __name__ == "__main__":
    main()
