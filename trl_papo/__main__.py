"""`python -m trl_papo`, which is also what the launcher starts on each process."""

import sys

from trl_papo.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
