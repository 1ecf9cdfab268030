def names_the_kind(completions, kind, **kwargs):
    """1 if the reply's first word is the row's kind, and otherwise 0."""
    texts = [reply if isinstance(reply, str) else reply[0]["content"] for reply in completions]
    first_words = [text.replace(".", " ").lower().split()[:1] for text in texts]
    return [float(first == [right]) for first, right in zip(first_words, kind, strict=True)]
