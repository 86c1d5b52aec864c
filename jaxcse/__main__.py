"""`python -m jaxcse`."""

import sys

from jaxcse.cli import script

if __name__ == "__main__":
    sys.exit(script())
