import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.logs.median import median
from drivers.logs.series import SeriesBuilder, scratch_file

NUMBERS = st.floats(-1e300, 1e300) | st.sampled_from([0.1, 0.1 + 2**-56, 0.1 + 2**-30, -0.1, 1.0])
BOUNDS = st.none() | st.integers(-30, 30)


@given(st.lists(st.lists(NUMBERS, max_size=6), max_size=5))
def test_the_median_of_blocks_is_that_of_numpy(blocks):
    whole = [number for block in blocks for number in block]
    assert median(lambda: map(np.array, blocks)) == (np.median(whole) if whole else None)


@pytest.mark.parametrize("kind", [list, np.array])
@given(sizes=st.lists(st.integers(0, 6), min_size=1, max_size=6), start=BOUNDS, stop=BOUNDS)
def test_a_spilled_series_is_sliced_like_a_list(tmp_path_factory, kind, sizes, start, stop):
    whole = []
    with scratch_file(tmp_path_factory.getbasetemp(), "scratch") as scratch:
        builder = SeriesBuilder(scratch)
        for size in sizes:
            block = list(range(len(whole), len(whole) + size))
            builder.append(kind(block))
            whole += block
        spilled = builder.finish()
        assert list(spilled[start:stop]) == whole[start:stop]
        assert [spilled[row] for row in range(-len(whole), len(whole))] == whole * 2
