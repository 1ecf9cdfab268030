"""A file that is fetched once into the cache, and used only while its hash matches."""

import hashlib
import http.client
import os
import urllib.request
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError

_MAX_BYTES = 1 << 24


def fetch(address: str, sha256: str) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "trl-papo"
    path = cache / address.rpartition("/")[2]
    way_out = f"Put a copy at {path}, or set dataset_name to a local file or 'generated'."
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return path
    if os.environ.get("HF_HUB_OFFLINE", "").upper() in {"1", "ON", "YES", "TRUE"}:
        raise PapoError(f"cannot download {address}: HF_HUB_OFFLINE is set. {way_out}")
    try:
        with urllib.request.urlopen(address, timeout=15) as response:
            content = response.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise PapoError(f"cannot download {address}: {error}. {way_out}") from error
    if (found := hashlib.sha256(content).hexdigest()) != sha256:
        raise PapoError(f"{address} arrived with SHA-256 {found}, not {sha256}. {way_out}")
    try:
        cache.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise PapoError(f"cannot write {path}: {error}. Set XDG_CACHE_HOME to a writable folder.") from error
    return path
