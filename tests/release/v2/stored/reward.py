def digits(completions, **_):
    texts = [each if isinstance(each, str) else each[0]["content"] for each in completions]
    return [sum(map(str.isdigit, text)) / max(1, len(text)) for text in texts]
