import pytest

from server.hosted import write_task


@pytest.fixture(scope="session")
def card(tmp_path_factory):
    return write_task(tmp_path_factory.mktemp("hidden-task"))
