"""The `hitless` command, and `python -m hitless`."""

from controller.cli.main import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
