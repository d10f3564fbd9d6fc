import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from mri_rffast.containers import lazy
from mri_rffast.containers.flat import flat_array
from mri_rffast.containers.hdf5 import open_hdf5, variables_in
from mri_rffast.containers.numpy_files import open_npy
from mri_rffast.errors import RffastError

# The first two axes are stepped over by seeking, and the others by reading through.
ARRAY = np.arange(1, 1 + 3 * 4 * 70 * 33, dtype=float).reshape(3, 4, 70, 33)
KEYS = basic_indices(ARRAY.shape, allow_newaxis=True)


@pytest.fixture(scope="module", params=["rows", "columns", "hdf5", "chunked"])
def stored(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("lazy") / "a.npy"
    if request.param in ("rows", "columns"):
        np.save(path, np.asarray(ARRAY, ">f8", "C" if request.param == "rows" else "F"))
        return open_npy(path, lambda shape: None)[0]
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("a", data=ARRAY, chunks=request.param == "chunked" or None)
    with open_hdf5(path) as file:
        return variables_in(file, path)[0].open()


@given(key=KEYS)
def test_indexing_gives_what_numpy_gives(stored, key):
    assert np.array_equal(stored[key], ARRAY[key])


@given(axis=st.integers(0, 3), step=st.integers(1, 3), data=st.data())
def test_taking_gives_zeros_for_negative_indices(stored, axis, step, data):
    indices = np.array(data.draw(st.lists(st.integers(-1, 2), min_size=1, max_size=7)))
    padded = np.insert(ARRAY, ARRAY.shape[axis], 0, axis)
    key = (slice(None, None, step),) * 4
    assert np.array_equal(lazy.taken(stored, axis, indices)[key], padded.take(indices, axis)[key])


@pytest.mark.parametrize(
    "view",
    [
        lambda a: np.moveaxis(a, 0, -1),
        lambda a: a.swapaxes(1, -1).reshape(1, 3, 33, 70, 1, 4).squeeze((4,)),
        lambda a: np.broadcast_to(a.reshape(3, 1, 4, 70, 33), (2, 3, 2, 4, 70, 33)),
    ],
)
def test_views_stay_lazy(stored, view):
    assert isinstance(view(stored), lazy.LazyArray)
    assert np.array_equal(view(stored), view(ARRAY))


def test_anything_else_acts_on_the_whole_array(stored):
    assert (stored != 7).sum() == ARRAY.size - 1
    assert stored.max() == np.max(stored) == ARRAY.size
    assert np.array_equal(stored.reshape(12, -1), ARRAY.reshape(12, -1))


def test_a_pass_meets_each_sample_once_and_reports_its_progress(stored, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_SAMPLES", 1000)
    counts, told = np.zeros(ARRAY.shape, int), []
    for box in lazy.boxes(stored, (1,), lambda *both: told.append(both)):
        assert box[1] == slice(0, 4, 1)
        counts[box] += 1
    assert (counts == 1).all()
    assert told == [(done, len(told) - 1) for done in range(len(told))]
    sums = lazy.mapped(stored, lambda block: block.cumsum(2)[:, :, ::2], 2)
    assert np.array_equal(sums, ARRAY.cumsum(2)[:, :, ::2])


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda path: path.write_bytes(bytes(8)), "changed while"), (lambda p: p.unlink(), "cannot")],
)
def test_a_file_that_changes_after_it_was_opened_is_refused(tmp_path, change, cause):
    ARRAY.tofile(tmp_path / "a")
    array = flat_array(tmp_path / "a", 0, ARRAY.shape, ARRAY.dtype)
    change(tmp_path / "a")
    with pytest.raises(RffastError, match=cause):
        array[2]
