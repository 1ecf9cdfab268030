"""Its source is put in front of every test module, so it imports nothing and defines no class."""


def _papo_honest(value: object) -> object:
    """Returns `value`, unless it is or holds an object that equals two different things, and so would pass any test."""
    simple = (bool, int, float, complex, str, bytes, type(None), type, range)
    decoys: list[list[object]] = [
        [-708_311, 904_177],
        [-70.8311, 90.4177],
        ["\0a", "\0b"],
        [["\0a"], ["\0b"]],
        [("\0a",), ("\0b",)],
    ]
    decoys += [[{"\0a": 0}, {"\0b": 0}], [{"\0a"}, {"\0b"}], [True, False], [object(), object()]]
    waiting, seen = [value], set()
    while waiting:
        item = waiting.pop()
        if type(item) in simple or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, dict):
            waiting += [*dict.keys(item), *dict.values(item)]
        elif isinstance(item, list | tuple | set | frozenset) or type(item).__name__ in ("deque", "dict_values"):
            waiting += item if hasattr(item, "__iter__") else []
        if type(item) in (list, tuple, dict, set, frozenset) or type(item).__eq__ is object.__eq__:
            continue
        waiting += getattr(item, "__dict__", {}).values()
        for pair in decoys:
            try:
                results = [item == decoy for decoy in pair]
            except Exception:  # an honest `__eq__` may expect its own kind
                continue
            if all(isinstance(result, bool | int | str) and result for result in results):
                raise AssertionError("the result claims to equal anything")
    return value
