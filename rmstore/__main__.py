"""`python -m rmstore`, for where the command is not on the path."""

from rmstore.commands import main

main(prog_name="rmstore")
