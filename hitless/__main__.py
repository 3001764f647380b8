"""`python -m hitless` is the `hitless` command."""

from controller.cli.main import main

main()
