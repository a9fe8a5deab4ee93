"""``python -m polars_nonprob`` is the command ``polars-nonprob``."""

import sys

from polars_nonprob.command import main

if __name__ == "__main__":
    sys.exit(main())
