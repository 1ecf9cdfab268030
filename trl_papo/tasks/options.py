"""The settings that choose a task, its data and its prompt."""

from dataclasses import dataclass

from trl_papo.errors import PapoError
from trl_papo.option import option


@dataclass
class TaskOptions:
    """Each field is a flag and a YAML key."""

    task: str | None = option(None, "A built-in task, such as gsm8k or countdown, or your Task as file.py:name.")
    dataset_name: str | None = option(
        None, "A file, folder, pattern or hub id; 'generated' for the puzzles. Unset: the task's own."
    )
    dataset_config: str | None = option(None, "The configuration of a hub data set, or the sheet of a workbook.")
    dataset_train_split: str | None = option(
        None, "The split to train on, or a slice such as train[:400]. Left unset, 'train'."
    )
    dataset_test_split: str | None = option(None, "The split to test on, or a slice of it. Left unset, 'test'.")
    dataset_columns: list[str] | None = option(None, "Renames the data's columns, as theirs=ours pairs.")
    dataset_encoding: str | None = option(None, "The text encoding of a local file, such as cp1252.")
    validation_size: int | None = option(
        None, "Training rows held out for validation; 0 for none. Left unset, a tenth of them and at most 256."
    )
    prompt_template: str | None = option(None, "Replaces the task's wording. {column} stands for that column's value.")
    system_prompt: str | None = option(None, "A system message to put before every prompt.")
    unsafe_no_sandbox: bool = option(False, "Run model-written code with resource limits only, and no isolation.")
    code_executor: str | None = option(None, "The dotted path of your own executor for model-written code.")
    skip_unreadable_rows: bool = option(False, "Leave out the rows that cannot be read, and count them.")
    as_chat: bool | None = option(
        None, "Put prompts in the model's chat template. Unset: a task's prompts and chats, but not plain text."
    )

    def column_map(self) -> dict[str, str]:
        """`dataset_columns` as a mapping from the user's names to ours."""
        pairs = [self.dataset_columns] if isinstance(self.dataset_columns, str) else self.dataset_columns or []
        mapping: dict[str, str] = {}
        for pair in pairs:
            theirs, _, ours = (part.strip() for part in str(pair).rpartition("="))
            if not theirs or not ours:
                raise PapoError(f"dataset_columns has {pair!r}; write each entry as theirs=ours, such as Q=question.")
            if theirs in mapping or ours in mapping.values():
                raise PapoError(f"dataset_columns names a column of {pair!r} twice; keep one entry for it.")
            mapping[theirs] = ours
        return mapping
