"""Checks, without this package, the tokenizers that write_merged.py has left: python tokenizing.py FOLDER"""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

TEXT = "Add  12 + 345,\n\tplease <plan>é</plan> <|endoftext|><|mask|><end>"


def observed(tokenizer):
    chat = [{"role": role, "content": TEXT} for role in ("system", "user", "assistant", "user")]
    rendered = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    ids = tokenizer(rendered, add_special_tokens=False)["input_ids"]
    return {
        "text": tokenizer(TEXT)["input_ids"],
        "chat": rendered,
        "chat's ids": ids,
        "decoded": tokenizer.decode(ids, skip_special_tokens=True),
        "vocabulary": tokenizer.get_vocab(),
        "roles": [getattr(tokenizer, f"{role}_token_id") for role in ("bos", "eos", "pad", "mask")],
    }


def main(root):
    import transformers

    assert find_spec("trl_papo") is None and transformers.__version__.startswith("4.57")
    folders, faults = sorted(root.iterdir()), 0
    for folder in folders:
        wanted = json.loads((folder / "observed.json").read_bytes())
        found = observed(transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False))
        differing = [name for name in wanted if found[name] != wanted[name]]
        print(f"{folder.name}: {'differs in ' + ', '.join(differing) if differing else 'the same'}")
        faults += bool(differing)
    sys.exit(bool(faults or not folders))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
