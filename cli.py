"""Runs the command line from a checkout."""

from rmstore.commands import main

if __name__ == "__main__":
    main()
