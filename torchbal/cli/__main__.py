"""`python -m torchbal.cli`, for where the `torchbal` script is not on the path."""

from torchbal.cli import main

if __name__ == "__main__":
    main(prog_name="torchbal")
