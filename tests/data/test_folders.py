import pytest
from datasets import Dataset, DatasetDict

from trl_papo.data import read_rows
from trl_papo.errors import PapoError
from trl_papo.tasks import TaskOptions, load_records


def folder(path, files):
    for name, text in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_text(text)
    return path


def codes(name, split="train", **options):
    return [record.values["code"] for record in load_records(TaskOptions(dataset_name=str(name), **options), split)]


def test_a_folder_and_a_pattern_read_as_their_files_do(tmp_path):
    files = {"b.csv": "code\n02\n", "a.jsonl": '{"code": "01"}', "README.md": "About", "notes.txt": "code\nno\n"}
    path = folder(tmp_path / "my [rows]", files | {".ipynb_checkpoints/a.csv": "code\nno\n", "~$c.xlsx": ""})
    assert codes(path) == codes(path, "test") == codes(tmp_path / "my*" / "*") == ["01", "02"]
    assert read_rows(path)[1].where.endswith("b.csv, row 2")


def test_a_folders_splits_are_kept_apart(tmp_path):
    folder(tmp_path, {"train.csv": "code\n01\n02\n", "test.csv": "code\n03\n"})
    assert (codes(tmp_path), codes(tmp_path, "test")) == (["01", "02"], ["03"])
    assert codes(tmp_path, dataset_train_split="train[1:]+test") == ["02", "03"]
    with pytest.raises(PapoError, match="has the splits train, test: none is called 'dev'"):
        codes(tmp_path, dataset_train_split="dev")
    with pytest.raises(PapoError, match="name the files of one"):
        read_rows(tmp_path)


def test_a_cards_configs_say_which_files_count(tmp_path):
    card = "---\nconfigs:\n" + "".join(f"- config_name: {name}\n  data_files: {name}/*\n" for name in "ab") + "---\n"
    folder(tmp_path, {"README.md": card, "a/rows.csv": "code\n01\n", "b/rows.csv": "code\n02\n"})
    assert codes(tmp_path, dataset_config="b") == ["02"]


def test_what_save_to_disk_wrote_is_read_without_its_caches(tmp_path):
    train, test = (Dataset.from_dict({"code": each}) for each in (["01", "02"], ["03"]))
    DatasetDict(train=train, test=test).save_to_disk(tmp_path, num_shards={"train": 2, "test": 1})
    Dataset.load_from_disk(tmp_path / "train").map(lambda _: {"code": "no"})
    assert (codes(tmp_path), codes(tmp_path, "test"), codes(tmp_path / "test")) == (["01", "02"], ["03"], ["03"])


def test_the_same_rows_in_two_formats_are_not_read_twice(tmp_path):
    with pytest.raises(PapoError, match="two copies"):
        codes(folder(tmp_path, {"rows.csv": "code\n01\n", "rows.jsonl": '{"code": "01"}'}))
