"""`python -m gpusources`."""

from gpusources.cli import main

if __name__ == "__main__":
    main()
