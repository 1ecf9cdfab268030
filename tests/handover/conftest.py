from tests.evaluation.conftest import own_folder_and_state  # noqa: F401 - it applies to every test here too
