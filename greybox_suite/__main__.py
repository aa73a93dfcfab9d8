"""`python -m greybox_suite` is the `greybox` command."""

from .cli import main

if __name__ == "__main__":
    main()
