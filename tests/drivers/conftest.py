import pytest


@pytest.fixture(params=["first seeds", pytest.param("more seeds", marks=pytest.mark.slow)])
def seeds(request, long):
    return range(5) if request.param == "first seeds" else range(5, 500 if long else 20)
