"""Changes one object for the length of a block. No class and no module is ever changed this way."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def replaced(owner: object, **attributes: object) -> Iterator[None]:
    own = vars(owner)
    before = {name: own[name] for name in attributes if name in own}
    for name in attributes.keys() - before.keys():
        getattr(owner, name)  # raises once a library has dropped the name, where replacing it would do nothing
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del own[name]
        own.update(before)
