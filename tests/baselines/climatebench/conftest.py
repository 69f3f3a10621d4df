import pytest

import emubench
from synthetic_maps import write_annual


@pytest.fixture(scope="session")
def annual(tmp_path_factory):
    """Two targets on an odd grid, so that pooling and coarsening have cells left over."""
    card = write_annual(tmp_path_factory.mktemp("annual"), grid=(7, 9), targets=("pr", "tas"))
    return emubench.load_task(card, data=card.parent)
