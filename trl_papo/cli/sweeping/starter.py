"""A small process that starts a sweep's commands, one at a time, and takes them along if the sweep is killed.

A command on a CPU is a fork of this process, which has imported the libraries once: that takes longer than many a small
run. With a GPU each is a new interpreter, since CUDA does not survive a fork. Requests and exit statuses pass as lines
of JSON through standard input and output.
"""

import gc
import importlib
import json
import os
import runpy
import select
import signal
import sys

from trl_papo.cli.launch import SWEEP_PID
from trl_papo.cli.quiet import quiet_libraries

_STOPS = (signal.SIGINT, signal.SIGTERM)


def _serve(preloads: bool) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # they are meant for the command, and the sweep passes them on
    requests, answers = os.fdopen(os.dup(0), "rb", buffering=0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if preloads:
        quiet_libraries()
        importlib.import_module("trl_papo.cli.sweep")  # and so all that `train` and `eval` import
        gc.freeze()  # or each command would copy and search all of that, above all as it ends
    child = 0
    while True:
        if select.select([requests], [], [], 0.05)[0]:
            if not (line := requests.readline()):
                break
            if isinstance(request := json.loads(line), int):
                if child:
                    os.kill(child, request)
            elif not (child := os.fork()):
                requests.close()
                os.close(answers)
                return _become(request["words"], request["environment"], request["log"], preloads)
        if child and (ended := os.waitpid(child, os.WNOHANG))[0]:
            child = 0
            os.write(answers, b"%d\n" % os.waitstatus_to_exitcode(ended[1]))
    if child:
        os.kill(child, signal.SIGKILL)
    os._exit(0)


def _become(words: list[str], environment: dict[str, str], log: str, is_preloaded: bool) -> None:
    """Run `python -m WORDS`. Libraries read variables as they are imported, so new ones need a new interpreter."""
    file = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(file, 1)
    os.dup2(file, 2)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    is_new = any(os.environ.get(name) != value for name, value in environment.items())
    os.environ.update(environment | {SWEEP_PID: str(os.getppid())})
    if is_new or not is_preloaded:
        os.execv(sys.executable, [sys.executable, "-P", "-m", *words])
    sys.argv = words
    runpy.run_module(words[0], run_name="__main__")


if __name__ == "__main__":
    _serve(preloads=sys.argv[1:] == ["preload"])
