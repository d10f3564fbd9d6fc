import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import RffastError, Scan
from mri_rffast.io.record import Record, decode_record, encode_record

JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
VERSION_1 = (
    '{"axes":["echo","slice","y","x"],"format":"mri_rffast","order":[1,0,2],'
    '"settings":{"seed":0},"shape":[2,3,4,5],"software_version":"0.1.0","version":1}'
)


def scan_with(settings):
    return Scan(np.zeros((1, 2, 2)), ("slice", "y", "x"), settings=settings)


@given(st.dictionaries(st.text(), JSON_VALUES, max_size=3))
def test_any_settings_come_back_from_one_line_of_ascii(settings):
    text = encode_record(scan_with(settings))
    assert text.isascii()
    assert "\n" not in text
    assert decode_record(text).settings == settings


def test_the_first_version_stays_readable():
    expected = Record({"seed": 0}, ("echo", "slice", "y", "x"), (2, 3, 4, 5), (1, 0, 2))
    assert decode_record(VERSION_1) == expected


@given(st.sampled_from(["axes", "format", "order", "settings", "shape"]), JSON_VALUES)
def test_a_damaged_record_is_ignored_or_usable(key, value):
    record = decode_record(json.dumps(json.loads(VERSION_1) | {key: value}))
    assert record is None or record.leading() == {"echo": 2}


def test_settings_that_are_not_json_are_refused():
    with pytest.raises(RffastError, match="must be JSON values"):
        encode_record(scan_with({"mask": object()}))
