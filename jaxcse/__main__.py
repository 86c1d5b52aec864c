"""`python -m jaxcse`."""

import sys

from jaxcse.cli import main

if __name__ == "__main__":
    sys.exit(main())
