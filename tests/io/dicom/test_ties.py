"""Images that share their place and counters are sorted by what they are, never by their names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_rffast import RffastError, read_scan
from tests.io.dicom.scanner import (
    assert_in_place,
    csa_header,
    enhanced,
    image,
    save,
    stack,
    with_private,
)


def public(keyword, values):
    return lambda dataset, n, z: setattr(dataset, keyword, values[n])


def private(creator, tag, kind, value):
    return lambda dataset, n, z: with_private(dataset, creator, tag, kind, value(n, z))


COIL = private("SIEMENS MR HEADER", 0x0051100F, "LO", lambda n, z: f"H{9 + n}")
COUNTER = private("GEMS_ACQU_01", 0x001910A2, "SL", lambda n, z: 250 + 3 * n + z)
LABEL = private("ANYONE", 0x00771001, "LO", lambda n, z: f"channel {9 + n}")
MARKS = {
    "coil": COIL,
    "counter": COUNTER,
    "unknown label": LABEL,
    "unknown counter": private("ANYONE", 0x00771002, "UL", lambda n, z: 250 + 3 * n + z),
    "csa": private("SIEMENS CSA HEADER", 0x00291010, "OB", lambda n, z: csa_header(Channel=[n])),
    "flip angle": public("FlipAngle", [2, 10, 15]),
    "repetition time": public("RepetitionTime", [500, 1000, 2000]),
    "b-value": public("DiffusionBValue", [0.0, 500.0, 1000.0]),
    "comment": public("ImageComments", ["a", "b", "c"]),
}


def marked(*marks, **changes):
    """Three volumes, of which number `n` is `100 n` brighter."""
    images = []
    for n, z in np.ndindex(3, 3):
        images.append(image(z, 100 * n, **{"InstanceNumber": z + 1} | changes))
        for mark in marks:
            mark(images[-1], n, z)
    return images


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("name", MARKS)
def test_any_attribute_that_runs_alike_at_every_slice_sorts_the_volumes(tmp_path, name, implicit):
    scan = read_scan(save(tmp_path, marked(MARKS[name]), implicit=implicit))
    assert_in_place(scan, [0, 100, 200])
    assert name == "b-value" or scan._origin.time_step is None


@settings(max_examples=10)
@given(numbers=st.permutations(range(9)), name=st.sampled_from(["coil", "flip angle"]))
def test_a_parameter_overrules_the_counters(tmp_path_factory, numbers, name):
    images = marked(MARKS[name])
    for dataset, number in zip(images, numbers, strict=True):
        dataset.InstanceNumber = number
    scan = read_scan(save(tmp_path_factory.mktemp("in"), images))
    offsets = scan.data[:, 0, 0, 0] - scan.data[:, 0, 0, 0].min()
    assert sorted(offsets) == [0, 100, 200]
    assert_in_place(scan, offsets)


def test_one_uid_for_all_makes_no_image_a_copy(tmp_path):
    images = marked(COUNTER, SOPInstanceUID="1.2.3")
    assert_in_place(read_scan(save(tmp_path, images)), [0, 100, 200])


def test_enhanced_files_that_tie_are_sorted_too(tmp_path):
    files = [enhanced(stack(offset=100 * n)[:: (-1) ** n]) for n in range(3)]
    for n, dataset in enumerate(files):
        LABEL(dataset, n, 0)
    assert_in_place(read_scan(save(tmp_path, files)), [0, 100, 200])


@pytest.mark.parametrize(
    "marks",
    [
        [],
        [public("WindowCenter", [1, 2, 3])],
        [private("ANYONE", 0x00771001, "IS", lambda n, z: (n + 1) * (z + 1))],
        [LABEL, private("ANYONE", 0x00771002, "IS", lambda n, z: (n + z) % 3)],
    ],
    ids=["nothing", "display", "uneven", "contradiction"],
)
def test_a_tie_that_nothing_settles_is_refused(tmp_path, marks):
    with pytest.raises(RffastError, match="cannot be sorted into volumes"):
        read_scan(save(tmp_path, marked(*marks)))


@pytest.mark.parametrize("mark", [COIL, COUNTER, LABEL])
@pytest.mark.parametrize("kept", [range(1, 9), range(1, 6), (1, 2, 3, 5, 6, 7)])
def test_lost_files_mix_no_volumes(tmp_path, mark, kept):
    images = marked(mark, InstanceNumber=1)
    with pytest.raises(RffastError, match=r"cannot be sorted|missing"):
        read_scan(save(tmp_path, [images[n] for n in kept]))


def test_copies_under_new_uids_are_known_by_their_pixels(tmp_path):
    scan = read_scan(save(tmp_path, stack() + stack(2)))
    assert_in_place(scan)
    assert scan.notes == ("passed over 2 second copies of the same images",)


def test_a_parameter_that_follows_the_slice_or_the_heart_only_gets_a_note(tmp_path):
    images = [
        image(z, 100 * n, FlipAngle=50 + 10 * z, RepetitionTime=tr, TriggerTime=40 * n)
        for (n, z), tr in zip(np.ndindex(2, 2), (800, 1000, 1100, 900), strict=True)
    ]
    scan = read_scan(save(tmp_path, images))
    assert_in_place(scan, [0, 100])
    assert [note.rpartition(" in ")[2] for note in scan.notes] == ["flip angle", "repetition time"]
