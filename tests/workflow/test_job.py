import pickle
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from mri_rffast import RffastError, Scan
from mri_rffast.fourier import to_kspace
from mri_rffast.io.writing import write_scan
from mri_rffast.workflow import job as jobs
from mri_rffast.workflow import memory
from mri_rffast.workflow.examples import head_scan
from mri_rffast.workflow.job import Job, run_job
from mri_rffast.workflow.settings import ScanSettings
from tests.coil_arrays import body, loops
from tests.io.memory import peak_bytes


@pytest.fixture
def job(tmp_path):
    write_scan(head_scan(), tmp_path / "in.nii")
    settings = ScanSettings(method="zero-filled")
    return Job(
        tmp_path / "in.nii", tmp_path / "out.nii", settings=settings, report=tmp_path / "r.html"
    )


def test_a_job_and_its_summary_cross_between_processes_without_arrays(job):
    summary = run_job(pickle.loads(pickle.dumps(job)))
    assert b"numpy" not in pickle.dumps(summary)
    assert pickle.loads(pickle.dumps(summary)) == summary
    assert job.output.exists()


@pytest.mark.slow
def test_a_phase_that_is_not_written_is_never_held(tmp_path):
    planes = np.repeat(to_kspace(head_scan().data[:, ::4, ::4]), 300, axis=0).astype(np.complex64)
    scan = Scan(planes, ("slice", "y", "x"), "kspace")
    job = Job("in.npy", tmp_path / "out.nii", settings=ScanSettings(acceleration=1))
    run_job(job, 1, scan=replace(scan, data=planes[:2]))  # Late imports do not count.
    with peak_bytes() as peak:
        run_job(job, 1, scan=scan)
    assert peak() < planes.nbytes


def coil_file(path, n_slices, step):
    kspace = to_kspace(loops(16, 1, (64, 64)) * body(1, (64, 64))).astype(np.complex64)
    kspace *= ((np.arange(64) % step == 0) | (abs(np.arange(64) - 32) < 6))[:, None]
    write_scan(Scan(kspace.repeat(n_slices, 0), ("slice", "coil", "y", "x"), "kspace"), path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2], ids=["simulated", "measured"])
def test_only_the_planes_in_hand_are_held(tmp_path, step):
    settings = ScanSettings(method="zero-filled")
    small, large = (
        Job(
            coil_file(tmp_path / f"{n}.npy", n, step),
            tmp_path / "out.npy",
            settings=settings,
            magnitude=False,
        )
        for n in (2, 100)
    )
    run_job(small, 2)  # Late imports do not count.
    with peak_bytes() as peak:
        run_job(large, 2)
    assert peak() < 0.4 * large.source.stat().st_size


def test_every_stage_tells_its_progress(job):
    heard = {}

    def stages(label):
        steps = heard.setdefault(label, [])
        return lambda *step: steps.append(step)

    run_job(job, stages=stages)
    assert [*heard] == [
        "Reading",
        "Checking planes",
        "Reconstructing",
        "Drawing the report",
        "Writing",
    ]
    assert (heard["Checking planes"], heard["Reconstructing"]) == ([(0, 1)], [(0, 1), (1, 1)])


def test_a_scan_that_cannot_fit_is_refused_before_any_plane_is_read(tmp_path, monkeypatch):
    source = coil_file(tmp_path / "in.npy", 10, 2)
    job = Job(source, tmp_path / "out.npy", settings=ScanSettings(keep_coils=True))
    monkeypatch.setattr(memory, "memory_limit", lambda: 6e6)
    monkeypatch.setattr(jobs, "plan_acquisition", lambda *_: pytest.fail("the work started"))
    with pytest.raises(RffastError, match=r"in.npy: needs at least 0.00682 GB .* --keep-coils"):
        run_job(job)


@pytest.mark.parametrize(("limit", "n_workers"), [(1e7, 1), (5.5e7, 3), (np.inf, 8)])
def test_fewer_cores_work_where_memory_is_short(monkeypatch, limit, n_workers):
    scan = Scan(np.zeros((8, 16, 64, 64), np.complex64), ("slice", "coil", "y", "x"), "kspace")
    monkeypatch.setattr(memory, "memory_limit", lambda: limit)
    assert memory.affordable_workers(scan, ScanSettings(), False, 8) == n_workers


def test_the_report_does_not_land_without_the_output(job, tmp_path, monkeypatch):
    def full_disk(*arguments, **options):
        raise RffastError("No space left on device")

    monkeypatch.setattr(jobs, "write_with_sidecars", full_disk)
    with pytest.raises(RffastError, match="No space"):
        run_job(job)
    assert [path.name for path in tmp_path.iterdir()] == ["in.nii"]


@pytest.mark.parametrize(("output", "report"), [("out.xyz", None), ("out.nii", "in.nii/r.html")])
def test_destinations_are_checked_before_the_work(job, tmp_path, output, report):
    doomed = Job(job.source, tmp_path / output, report=report and tmp_path / report)
    with pytest.raises(RffastError, match=r"unknown extension|cannot write"):
        run_job(doomed, stages=lambda label: pytest.fail("the work started"))


@pytest.mark.slow
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_dicom_error_map_joins_the_study_of_its_image(tmp_path, phase):
    def identities(name, scale):
        scan = Scan(scale * phase * head_scan().data[:, ::4, ::4], ("slice", "y", "x"))
        job = Job("in.npy", tmp_path / name, error_map=tmp_path / f"{name}_error")
        run_job(job, 1, scan=scan)
        found = map(pydicom.dcmread, tmp_path.glob(f"{name}*/*.dcm"))
        return {(one.PatientID, one.StudyInstanceUID, one.FrameOfReferenceUID) for one in found}

    (first,), (second,) = identities("a", 1), identities("b", 2)
    assert set(first).isdisjoint(second)
    assert len(list(tmp_path.glob("a*/*.dcm"))) == (2 if phase == 1 else 3)
