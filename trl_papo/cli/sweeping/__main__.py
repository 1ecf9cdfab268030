"""The process in which a sweep's combinations are checked."""

import sys
from pathlib import Path

from trl_papo.cli.launch import end_with_sweep
from trl_papo.cli.quiet import quiet_libraries

if __name__ == "__main__":
    quiet_libraries()
    end_with_sweep()
    from trl_papo.cli.sweeping.checks import answer

    answer(*map(Path, sys.argv[1:]))
