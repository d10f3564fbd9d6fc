import json
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from mri_rffast import design_mask, read_scan, write_scan
from mri_rffast.workflow import job as jobs
from mri_rffast.workflow.batch import ledger, planning, work
from mri_rffast.workflow.batch.ledger import LEDGER
from tests.workflow.batch.studies import image, put, put_series, results, statuses, table


@pytest.fixture
def redone(batch, source, out):
    """Runs the batch again, and gives the scans that were not skipped."""
    put(source, "a.nii", "b.nii")
    assert batch().status == 0

    def again(*options):
        assert batch(*options).status == 0
        return [name for name, status in statuses(out).items() if status != "skipped"]

    return again


def test_a_second_run_touches_nothing_and_keeps_the_figures(redone, source, out):
    before, stamp = table(out), (out / "a.nii.gz").stat().st_mtime_ns
    (source / "a.nii").touch()
    assert redone("--workers", 1) == []
    assert table(out) == {name: row | {"status": "skipped"} for name, row in before.items()}
    assert (out / "a.nii.gz").stat().st_mtime_ns == stamp


def test_both_folders_may_move(redone, batch, source, out):
    source.rename("scans")
    out.rename("results")
    assert batch("--json", of="scans", to="results").json["skipped"] == 2


def test_new_content_is_noticed_at_the_same_size_and_time(redone, source, out):
    before, stat = results(out), (source / "b.nii").stat()
    write_scan(image(seed=7), source / "b.nii")
    os.utime(source / "b.nii", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert (source / "b.nii").stat().st_size == stat.st_size
    assert redone() == ["b.nii"]
    assert results(out)["b.nii.gz"] != before["b.nii.gz"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--accel 2", "--lines", "--seed 1", "--method auto", "--add-phase", "--add-noise 0.1",
        "--plane 2", "--magnitude", "--format nii", "--report all.html",
    ],
)  # fmt: skip
def test_each_setting_counts(redone, options):
    assert redone(*options.split()) == ["a.nii", "b.nii"]
    assert redone(*options.split()) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mask.json", "mask.cfl"])
def test_a_masks_content_counts(redone, name):
    for seed, n_redone in [(0, 2), (0, 0), (1, 2)]:
        design_mask((32, 32), 3, seed=seed).save(name)
        assert len(redone("--mask", name)) == n_redone


def test_the_version_counts_and_a_worker_must_have_the_same(redone, batch, out, monkeypatch):
    monkeypatch.setattr(planning, "Study", partial(planning.Study, version="99"))
    assert batch().status == 1
    assert "install the same" in table(out)["a.nii"]["cause"]
    monkeypatch.setattr(work, "__version__", "99")
    assert redone() == ["a.nii", "b.nii"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chosen", "name"),
    [("nii.gz", "a.nii.gz"), ("cfl", "a.hdr"), ("cfl", "a.cfl"), ("dicom", "a/MR000001.dcm")],
)
@pytest.mark.parametrize("n_kept", [None, 0, 20])
def test_a_deleted_or_truncated_output_is_made_again(redone, out, chosen, name, n_kept):
    redone("--format", chosen)
    before = results(out)
    (out / name).unlink()
    if n_kept is not None:
        (out / name).write_bytes(before[name][:n_kept])
    assert redone("--format", chosen) == ["a.nii"]
    assert results(out) == before


def test_a_slice_that_arrives_late_is_noticed(redone, source):
    late = put_series(source / "d", 1)[-1]
    late.rename("late")
    assert redone() == ["d (series 1 t1)"]
    shutil.move("late", late)
    assert redone() == ["d (series 1 t1)"]


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"version": 2}, {"row": 5}, {"files": None}, "{", "[]", None])
def test_a_record_that_is_lost_or_not_understood_means_redo(redone, out, change):
    for path in (out / LEDGER).glob("*.json"):
        if isinstance(change, dict):
            path.write_text(json.dumps(json.loads(path.read_text()) | change))
        elif change:
            path.write_text(change)
        else:
            path.unlink()
    assert redone() == ["a.nii", "b.nii"]


def test_a_page_stays_only_while_it_is_true(redone, out):
    redone("--report", "all.html")
    assert redone() == []
    assert (out / "a.html").exists()
    redone("--seed", 1)
    assert not (out / "a.html").exists()


def test_a_failure_keeps_the_earlier_output_and_says_so(redone, batch, source, out):
    before, sound = results(out), (source / "a.nii").read_bytes()
    for damaged in (sound[:-9], b""):
        (source / "a.nii").write_bytes(damaged)
        outcome = batch()
        assert (outcome.status, results(out)) == (1, before)
        assert "a.nii.gz is left from an earlier run" in outcome.err
    (source / "a.nii").write_bytes(sound)
    assert redone() == []


def test_an_input_that_changes_during_its_run_is_done_again(redone, source, monkeypatch):
    def run_and_change(job, *arguments, **options):
        write_scan(replace(image(), data=image().data + 1), job.source)
        return run_job(job, *arguments, **options)

    run_job = jobs.run_job
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "run_job", run_and_change)
        redone("--seed", 1)
    assert redone("--seed", 1) == ["a.nii", "b.nii"]


def test_results_of_the_first_release_open_and_are_redone(batch, tmp_path, out, monkeypatch):
    """`version_1` holds what 0.1.0 left after `batch in -o out --method zero-filled`."""
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    assert read_scan(out / "a.nii.gz").settings["mode"] == "simulated"
    (old,) = (json.loads(path.read_text()) for path in (out / LEDGER).glob("*.json"))
    with monkeypatch.context() as patch:
        patch.setattr(ledger, "key_of", lambda task: old["key"])
        assert batch("--json").json["scans"] == [old["row"] | {"status": "skipped"}]
    assert [batch("--json").json["done"] for _ in range(2)] == [1, 0]


@pytest.mark.slow
def test_other_code_under_the_same_version_counts(redone, tmp_path, monkeypatch):
    module = tmp_path / "package/recon/method.py"
    module.parent.mkdir(parents=True)
    digest_of = ledger.code_digest.__wrapped__
    monkeypatch.setattr(ledger, "code_digest", lambda: digest_of(tmp_path / "package"))
    for code, n_redone in ("steps = 1", 2), ("steps = 1", 0), ("steps = 2", 2):
        module.write_text(code)
        assert len(redone()) == n_redone


@pytest.mark.slow
def test_sidecars_are_inputs_and_outputs_like_any_other(redone, source, out):
    for b_value in "1000\n", "2000\n":
        (source / "a.bval").write_text(b_value)
        assert (redone(), redone(), (out / "a.bval").read_text()) == (["a.nii"], [], b_value)
    before = results(out)
    for damage in (out / "a.json").unlink, partial((out / "a.bval").write_text, ""):
        damage()
        assert (redone(), results(out)) == (["a.nii"], before)
    (source / "a.bval").unlink()
    assert (redone(), list(results(out))) == (["a.nii"], ["a.nii.gz", "b.nii.gz"])


@pytest.mark.parametrize(("name", "edit"), [("a.json", '{"EchoTime": 0.04}'), ("a.bval", "990")])
def test_an_edited_sidecar_survives_every_later_run(redone, source, out, name, edit):
    (source / "a.bval").write_text("1000")
    redone()
    (out / name).write_text(edit)
    assert (redone(), redone(), redone("--seed", 1)) == (["a.nii"], [], ["a.nii", "b.nii"])
    assert (out / name).read_text() == edit
    assert "was edited" in table(out)["a.nii"]["warnings"]


def test_a_file_with_a_sidecars_name_is_kept_until_its_owner_moves_it(redone, source, out):
    (source / "a.json").write_text('{"EchoTime": 0.03}')
    (out / "a.json").write_text("[1, 2]")
    assert (redone(), redone(), redone("--seed", 1)) == (["a.nii"], [], ["a.nii", "b.nii"])
    assert (out / "a.json").read_text() == "[1, 2]"
    assert "sidecar is left out" in table(out)["a.nii"]["notes"]
    (out / "a.json").unlink()
    assert redone("--seed", 1) == ["a.nii"]
    assert json.loads((out / "a.json").read_text())["EchoTime"] == 0.03
