import io

import numpy as np
from matplotlib.image import imread

from napari_ipfs.analysis import Tile, contact_sheet, encode_image


def red(sheet):
    return (sheet == (255, 107, 107)).all(axis=2).sum()


def test_a_channel_has_one_grey_scale_and_a_warning_is_red():
    ramp = np.tile(np.linspace(0, 1000, 300), (300, 1)).astype("uint16")
    rows = [[Tile("A", "GFP", ramp)], [Tile("B", "GFP", ramp // 10, "dark")]]
    sheet = contact_sheet(rows, side_px=100)
    bright, dim = (half[60:120, 20:100].max() for half in np.array_split(sheet, 2, axis=1))
    assert (bright > 200, dim < 30) == (True, True)
    assert red(sheet) > 4 * 100 > red(contact_sheet(rows[:1], side_px=100))
    assert np.array_equal(np.rint(255 * imread(io.BytesIO(encode_image(sheet)))), sheet)


def test_a_large_sheet_is_bounded_and_keeps_its_warnings():
    colour = np.zeros((8, 12, 3), "uint8")
    rows = [[Tile("$^$\n位置" * 50, "BF", colour), Tile("", "GFP", None)] for _ in range(500)]
    rows[400] = [Tile("bad", "BF", np.full((1, 1), np.nan), "empty")]
    sheet = contact_sheet(rows, side_px=40)
    assert max(sheet.shape) < 700
    assert red(sheet) > 0
    assert contact_sheet([], side_px=40).shape[2] == 3
