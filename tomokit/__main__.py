"""`python -m tomokit`."""

from tomokit.cli import main

if __name__ == "__main__":
    main(prog_name="tomokit")
