from contextlib import closing

import pytest

from tests.processes import Tanks


@pytest.fixture
def tanks(lab):
    with closing(Tanks(lab)) as simulated:
        yield simulated
