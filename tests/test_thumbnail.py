import base64
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from IPython.core.formatters import DisplayFormatter
from PIL import Image

import mri_rffast as rf
from mri_rffast.thumbnail import grey_levels, thumbnail_html, thumbnail_png


def pixels(png):
    return np.asarray(Image.open(BytesIO(png)))


def test_grey_levels_clip_and_blacken_nan():
    values = np.array([-1, 0, 0.2, 1, 2, np.nan, np.inf])
    assert grey_levels(values).tolist() == [0, 0, 51, 255, 255, 0, 255]


@given(st.integers(1, 2000), st.integers(1, 2000))
def test_an_even_picture_of_any_shape_stays_even_and_fits_a_page(ny, nx):
    shown = pixels(thumbnail_png(np.ones((ny, nx), bool)))
    assert (shown == 255).all()
    assert 256 <= max(shown.shape) <= 768


@given(st.sampled_from([1e-30, 1e-9, -1, 1j, 1e30]))
def test_scale_and_phase_do_not_show(factor):
    image = np.arange(256.0) * np.ones((3, 1))
    assert np.array_equal(pixels(thumbnail_png(factor * image)), image)


def test_an_empty_picture_is_black():
    assert not pixels(thumbnail_png(np.zeros((4, 4)))).any()


def test_a_caption_stays_text():
    caption = '"><script>alert(1)</script> &'
    html = thumbnail_html(np.eye(2), caption).replace("><figcaption", "/><figcaption")
    picture, words = ElementTree.fromstring(html)
    assert picture.get("alt") == words.text == caption


@pytest.mark.parametrize("kind", ["mask", "reconstruction"])
def test_masks_and_reconstructions_draw_themselves(kind):
    mask = rf.design_mask((64, 48), 2)
    result = rf.reconstruct(rf.to_kspace(rf.shepp_logan(mask.shape)), mask)
    thing, array = (mask, mask.array) if kind == "mask" else (result, abs(result.image))
    bundle = DisplayFormatter().format(thing)[0]
    np.testing.assert_allclose(
        pixels(bundle["image/png"])[::4, ::4], array / array.max() * 255, atol=0.51
    )
    assert base64.b64encode(bundle["image/png"]).decode() in bundle["text/html"]
    assert "64x48" in bundle["text/html"]
