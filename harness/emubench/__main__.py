"""`python -m emubench`."""

from emubench.cli import main

if __name__ == "__main__":
    main()
