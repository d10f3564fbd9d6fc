import pytest

from mri_rffast import RffastError
from mri_rffast.atomic import staged


def write(path, names, inputs=(), then=None):
    with staged(path, inputs) as scratch:
        for name in names:
            scratch.with_name(name).write_text("new")
        if then:
            raise then


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_file_lands_with_its_companion(tmp_path):
    write(tmp_path / "a.cfl", ["a.cfl", "a.hdr"])
    assert contents(tmp_path) == {"a.cfl": "new", "a.hdr": "new"}


def test_a_full_disk_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(RffastError, match="No space"):
        write(tmp_path / "a", ["a"], then=OSError(28, "No space left on device"))
    assert contents(tmp_path) == {"a": "old"}


def test_a_companion_never_replaces_an_input(tmp_path):
    (tmp_path / "a.hdr").write_text("old")
    with pytest.raises(RffastError, match="overwrite the input"):
        write(tmp_path / "a.cfl", ["a.cfl", "a.hdr"], inputs=[tmp_path / "a.hdr"])
    assert contents(tmp_path) == {"a.hdr": "old"}


def test_a_folder_replaces_a_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "stale").write_text("old")
    with staged(tmp_path / "out") as scratch:
        scratch.mkdir()
        (scratch / "fresh").write_text("new")
    assert contents(tmp_path / "out") == {"fresh": "new"}


@pytest.mark.parametrize(
    ("kept", "asked"),
    [("a.img", "a.cfl"), ("a.cfl", "a.img"), ("a.cfl", "a.hdr"), ("A.IMG", "A.CFL")],
)
def test_bart_and_nifti_never_take_each_others_header(tmp_path, kept, asked):
    for name in kept, "a.hdr":
        (tmp_path / name).write_text("old")
    with pytest.raises(RffastError, match=f"header of {kept}"):
        write(tmp_path / asked, [asked, "a.hdr"])
    assert contents(tmp_path) == {kept: "old", "a.hdr": "old"}


def test_a_folder_in_the_way_stops_the_companion_too(tmp_path):
    (tmp_path / "a.cfl").mkdir()
    with pytest.raises(RffastError, match="is a folder"):
        write(tmp_path / "a.cfl", ["a.cfl", "a.hdr"])
    assert not (tmp_path / "a.hdr").exists()


def test_a_file_in_place_of_a_folder_is_named(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(RffastError, match="a is not a folder"):
        write(tmp_path / "a" / "b" / "c", ["c"])


def test_a_write_protected_file_is_kept(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")
    # Root may write anything, so the mode bits would not do.
    monkeypatch.setattr("os.access", lambda path, mode: path != tmp_path / "a")
    with pytest.raises(RffastError, match="write-protected"):
        write(tmp_path / "a", ["a"])
    assert contents(tmp_path) == {"a": "old"}
