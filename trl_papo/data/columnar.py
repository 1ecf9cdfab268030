"""Parquet and Arrow files.

A few bytes of either can stand for gigabytes, and their metadata does not say how many. So a child process decodes
them first, under a cap on its memory, and reports what their rows weigh.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from trl_papo.data.budget import ROW, VALUE, Budget, characters_weight
from trl_papo.data.faults import attempt
from trl_papo.data.packed import Content
from trl_papo.data.record import Record, checked_record, distinct_names
from trl_papo.errors import PapoError

if TYPE_CHECKING:
    from pyarrow import Array, RecordBatch

SUFFIXES = (".parquet", ".arrow")

_BATCH_ROWS = 256
_HEADROOM = 256 << 20  # for the decoder's own buffers


def columnar_records(content: Content) -> Iterator[Record | PapoError]:
    """Read a file that `charge_tables` has passed."""
    rows = (row for batch in _batches(content) for row in batch.to_pylist())
    with _named_errors(content):
        for number, row in enumerate(rows, start=1):
            yield attempt(checked_record, row, f"{content.path}, row {number}")


def charge_tables(contents: Sequence[Content], budget: Budget) -> None:
    """Weigh the files in one child process, and refuse the first that is broken or past the budget."""
    # Parquet with no closing mark fails at once when it is read, and needs no process.
    contents = [each for each in contents if each.suffix != ".parquet" or each.data.endswith(b"PAR1")]
    if not contents:
        return
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    # Other allocators, and pools of threads, reserve far more memory than they use.
    lean = {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1", "OMP_NUM_THREADS": "1"}
    environment = os.environ | lean | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as child:
        assert child.stdin and child.stdout
        for content in contents:
            try:
                pickle.dump((content, budget.left), child.stdin)
                child.stdin.flush()
                answer = pickle.load(child.stdout)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                child.communicate()
                raise PapoError(
                    f"{content.path} cannot be read: the process that decodes it ended with status {child.returncode}. "
                    "Check that the file is whole, or save it as JSON Lines."
                ) from None
            if isinstance(answer, PapoError):
                raise answer
            budget.charge(answer, content.path)


def serve() -> None:
    """Answer each file on standard input with its weight or its error. This is all that the child process does."""
    import pyarrow.compute
    import pyarrow.parquet  # noqa: F401  (loaded before the cap is set)

    while True:
        try:
            content, limit = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        with _memory_capped(limit + _HEADROOM):
            answer = attempt(_file_weight, content, limit)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextlib.contextmanager
def _memory_capped(room: int) -> Iterator[None]:
    """Let this process grow by `room` bytes at most. Only Linux enforces such a cap."""
    if sys.platform != "linux":
        yield
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + room
    resource.setrlimit(resource.RLIMIT_AS, (cap if soft == resource.RLIM_INFINITY else min(cap, soft), hard))
    yield
    resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def _file_weight(content: Content, limit: int) -> int:
    """Stop at the first weight above `limit`."""
    weight = 0
    try:
        with _named_errors(content):
            for batch in _batches(content):
                weight += _array_weight(batch.to_struct_array())
                if weight > limit:
                    break
    except MemoryError:
        return limit + 1
    return weight


def _array_weight(array: "Array") -> int:
    """Weigh an array's values as they are once decoded, each repeat anew."""
    import pyarrow
    import pyarrow.compute

    own = VALUE * len(array)
    with contextlib.suppress(pyarrow.ArrowNotImplementedError):
        match array:
            case pyarrow.ExtensionArray():
                return _array_weight(array.storage)
            case pyarrow.DictionaryArray():
                return _array_weight(array.dictionary_decode())
            case pyarrow.RunEndEncodedArray():
                return _array_weight(pyarrow.compute.run_end_decode(array))
            case pyarrow.StructArray():
                keys = sum(len(field.name) for field in array.type)
                return (ROW + keys) * len(array) + sum(map(_array_weight, array.flatten()))
            case pyarrow.MapArray():
                first, last = array.offsets[0].as_py(), array.offsets[-1].as_py()
                return own + _array_weight(array.values[first:last])
            case _ if hasattr(array, "flatten"):  # lists of every kind
                return own + _array_weight(array.flatten())
            case pyarrow.StringArray() | pyarrow.LargeStringArray() | pyarrow.StringViewArray():
                text = pyarrow.concat_arrays([array.cast(pyarrow.large_binary())]).buffers()[2]
                return own + characters_weight(text.to_pybytes())
            case _ if array.type.num_buffers <= 2 and not array.type.has_variadic_buffers and not array.type.num_fields:
                return own + array.nbytes  # values of one width
    return _value_weight(array.to_pylist())  # slower, and right for any type


def _value_weight(value: object) -> int:
    if isinstance(value, dict):
        return ROW + sum(map(_value_weight, value.values()))
    if isinstance(value, list | tuple):
        return VALUE + sum(map(_value_weight, value))
    return max(VALUE, sys.getsizeof(value))


def _batches(content: Content) -> Iterator["RecordBatch"]:
    """Decode a few rows at a time, and with no threads, whose stacks would count against the cap."""
    import pyarrow.parquet

    options = pyarrow.ipc.IpcReadOptions(use_threads=False)
    if content.suffix == ".parquet":
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content.data), pre_buffer=False)
        schema, batches = file.schema_arrow, file.iter_batches(_BATCH_ROWS, use_threads=False)
    elif content.data.startswith(b"ARROW1"):
        file = pyarrow.ipc.open_file(content.data, options=options)
        schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
    else:
        batches = pyarrow.ipc.open_stream(content.data, options=options)
        schema = batches.schema
    distinct_names(schema.names, content.path)
    for batch in batches:
        for start in range(0, len(batch), _BATCH_ROWS):
            yield batch.slice(start, _BATCH_ROWS)


@contextlib.contextmanager
def _named_errors(content: Content) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (MemoryError, PapoError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        if "bad_alloc" in str(error) or "Out of memory" in str(error):  # Parquet's reader passes these on as text
            raise MemoryError from None
        raise PapoError(f"{content.path} cannot be read as {content.suffix[1:].title()}: {error}") from None
