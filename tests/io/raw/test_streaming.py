"""Raw files as the commands read them, with limits under which these small files are large."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from mri_rffast.containers import lazy
from mri_rffast.containers.cfl import write_cfl
from mri_rffast.errors import RffastError
from mri_rffast.io import limits
from mri_rffast.io.raw.arrays import excerpts, measured
from mri_rffast.io.raw.readouts import labels
from mri_rffast.io.reading import read_scan
from mri_rffast.workflow import planes
from mri_rffast.workflow.facts import inspect_file
from mri_rffast.workflow.job import Job, run_job
from mri_rffast.workflow.source import ReadOptions, read_source
from tests.io.memory import peak_bytes
from tests.io.raw import anatomy, scanners
from tests.io.raw.scanners import Protocol, Readout

LINES = (np.arange(40) % 4 == 0) | (abs(np.arange(40) - 20) < 3)
STACK = anatomy.kspace(12) * LINES[:, None]
KZ, KY = np.ogrid[-12:12, -16:16]
POINTS = ((KY + 2 * KZ) % 6 == 0) | ((abs(KY) < 4) & (abs(KZ) < 4))
VOLUME = anatomy.kspace_3d(4, 24, 32, 36) * POINTS[..., None]


def npy(array):
    def write(folder):
        np.save(folder / "a.npy", np.ascontiguousarray(array))
        return folder / "a.npy"

    return write


def cfl(folder):
    write_cfl(folder / "a.cfl", VOLUME.T)
    return folder / "a.cfl"


def fastmri(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["kspace"], file["mask"] = STACK[..., 4:-4].swapaxes(2, 3), LINES
    return folder / "a.h5"


def slices(write):
    readouts = [
        readout
        for at, kspace in enumerate(STACK)
        for readout in scanners.lines_of(kspace, np.flatnonzero(LINES), slice=at)
    ]
    return lambda folder: write(folder / "a", readouts, Protocol((48, 40, 1), centre=(9, 0)))


def slab(write):
    """With a separate reference scan, and a header that is wrong about the centre."""
    readouts = [Readout(VOLUME[:, z, y], line=y, partition=z) for z, y in np.argwhere(POINTS)]
    full = 2 * anatomy.kspace_3d(4, 24, 32, 36)
    readouts += [
        Readout(full[:, z, y], "reference", line=y, partition=z)
        for z in range(7, 17)
        for y in range(11, 21)
    ]
    protocol = Protocol((36, 32, 24), centre=(7, 4), separate=True)
    return lambda folder: write(folder / "a", readouts, protocol)


STACKS = {
    "npy": npy(STACK),
    "npy, DC in the corner": npy(np.fft.ifftshift(STACK, (2, 3))),
    "fastMRI": fastmri,
    "ISMRMRD": slices(scanners.write_ismrmrd),
    "twix": slices(scanners.write_ve),
}
GATHERED = {
    "npy, slices innermost": npy(STACK.transpose(2, 3, 1, 0)),
    "3D cfl": cfl,
    "3D npy, readout outermost": npy(np.fft.ifftshift(VOLUME, (1, 2, 3)).T),
    "3D ISMRMRD": slab(scanners.write_ismrmrd),
    "3D twix": slab(scanners.write_vb),
}


def scale_down(monkeypatch):
    for module in excerpts, measured, labels:
        monkeypatch.setattr(module, "SMALL", 0)
    monkeypatch.setattr(excerpts, "ROD_SAMPLES", 1 << 14)
    monkeypatch.setattr(excerpts, "PLANE_SAMPLES", 1 << 15)
    monkeypatch.setattr(lazy, "BLOCK_SAMPLES", 1 << 12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*STACKS, *GATHERED])
def test_planes_from_excerpts_and_blocks_are_those_of_the_whole_file(name, tmp_path, monkeypatch):
    path = (STACKS | GATHERED)[name](tmp_path)
    whole, facts = read_scan(path), inspect_file(path, ReadOptions())[0]
    assert type(whole.data) is np.ndarray
    scale_down(monkeypatch)
    scan, indices = read_source(path, ReadOptions()), planes.plane_indices(whole)
    assert (scan.axes, scan.notes) == (whole.axes, whole.notes)
    assert np.array_equal(scan.sampled, whole.sampled)
    with ThreadPoolExecutor(3) as threads:
        assert np.array_equal(list(threads.map(scan.data.__getitem__, indices)), whole.data)
    assert np.array_equal(planes.reference_scan(scan, (5,)), planes.reference_scan(whole, (5,)))
    assert inspect_file(path, ReadOptions())[0] == facts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fastMRI", "ISMRMRD", "3D cfl", "3D twix"])
def test_only_measured_samples_are_held_and_none_of_a_stack(name, tmp_path, monkeypatch):
    path, told = (STACKS | GATHERED)[name](tmp_path), []
    scale_down(monkeypatch)
    read_source(path, ReadOptions())
    with peak_bytes():
        scan = read_source(path, ReadOptions(), progress=lambda *both: told.append(both))
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        held = sum(one.size for one in tracemalloc.take_snapshot().filter_traces([arrays]).traces)
    assert held < (0.15 if name in STACKS else 0.5) * scan.data.nbytes
    if name in GATHERED:
        assert 1 < told[-1][0] == told[-1][1]


@pytest.mark.parametrize("name", ["npy", "fastMRI", "ISMRMRD", "twix", "3D cfl"])
def test_a_truncated_file_is_refused_on_opening(name, tmp_path, monkeypatch):
    path = (STACKS | GATHERED)[name](tmp_path)
    scale_down(monkeypatch)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(RffastError, match="truncated"):
        read_source(path, ReadOptions())


def test_a_lazy_input_is_not_written_over(tmp_path):
    path = cfl(tmp_path)
    with pytest.raises(RffastError, match="input"):
        run_job(Job(path.with_suffix(""), path))
    assert path.stat().st_size == VOLUME.nbytes


@pytest.mark.parametrize("name", ["3D cfl", "3D twix"])
def test_a_scan_is_refused_only_if_its_measured_samples_cannot_fit(name, tmp_path, monkeypatch):
    path, told = GATHERED[name](tmp_path), []

    def limit(share):
        for module in limits, measured:
            monkeypatch.setattr(module, "memory_limit", lambda: share * VOLUME.nbytes)

    limit(0.6)
    read_source(path, ReadOptions())
    with pytest.raises(RffastError, match=r"needs 0\.000885 GB of memory for its whole array"):
        read_scan(path)
    limit(0.3)
    with pytest.raises(RffastError, match=r"needs 0\.0003\d* GB of memory for its measured"):
        read_source(path, ReadOptions(), progress=lambda *both: told.append(both))
    assert not told


def test_a_spike_in_the_central_readout_of_a_3d_scan_is_not_taken_for_dc(through_npy):
    spiky = VOLUME.copy()
    spiky[1, 12, 16, 1] = 30 * abs(VOLUME).max()
    assert through_npy(spiky).notes == through_npy(VOLUME).notes


@pytest.mark.parametrize("storage", [{}, {"chunks": (7,)}, {"compression": "gzip"}])
def test_ismrmrd_is_read_however_its_table_is_stored(storage, tmp_path):
    path = STACKS["ISMRMRD"](tmp_path)
    with h5py.File(path) as source, h5py.File(tmp_path / "b", "w") as copy:
        copy.create_dataset("dataset/data", data=source["dataset/data"][()], **storage)
        source.copy("dataset/xml", copy["dataset"])
    assert np.array_equal(read_scan(tmp_path / "b").data, STACK)
