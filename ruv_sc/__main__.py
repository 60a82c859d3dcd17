"""`python -m ruv_sc` is the `ruv-sc` command."""

import sys

from ruv_sc._cli import main

if __name__ == "__main__":
    sys.exit(main())
