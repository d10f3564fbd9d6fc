import numpy as np

from mri_rffast.errors import Note
from mri_rffast.io.scan import Scan
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.summary import PlaneSummary, summarise


def summary_of(*planes):
    scan = Scan(np.zeros((len(planes), 2, 2)), ("slice", "y", "x"), "kspace")
    planes = [PlaneSummary(index=(at,), sampled_share=0.5, **one) for at, one in enumerate(planes)]
    return summarise(Acquisition(scan, ScanSettings(), "measured", lambda index: None), planes, 1.0)


def test_messages_of_one_kind_are_said_once():
    summary = summary_of(
        {"norm": 1, "notes": ("same",), "warnings": (Note("the error is 41.5%", "error"),)},
        {"norm": 2, "notes": ("same",), "warnings": (Note("the error is 38%", "error"), "odd")},
        {"norm": 3, "notes": ("same",)},
    )
    assert summary.notes == ("same",)
    assert summary.warnings == ("slice 1 (and likewise 1 more): the error is 38%", "slice 1: odd")


def test_predicted_errors_are_weighted_by_the_planes_energy():
    summary = summary_of({"norm": 3, "estimated_error": 0.5}, {"norm": 4, "estimated_error": 0.0})
    assert (summary.estimated_error, summary.estimate_note) == (0.3, None)


def test_one_unknown_error_makes_the_whole_unknown():
    summary = summary_of({"norm": 3, "estimated_error": 0.0}, {"norm": 4, "estimate_note": "why"})
    assert (summary.estimated_error, summary.estimate_note) == (None, "why")


def test_a_warning_about_the_air_around_a_volume_says_so():
    air = {"norm": 1, "warnings": ("the error is 80%",)}
    (line,) = summary_of(air, {"norm": 10}, air).warnings
    assert line == "slice 0 (and likewise 1 more), with little signal: the error is 80%"
