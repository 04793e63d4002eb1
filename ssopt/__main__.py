"""`python -m ssopt`."""

from ssopt.cli import main

if __name__ == "__main__":
    main()
