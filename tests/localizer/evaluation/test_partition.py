import numpy as np
import pytest
from scipy.spatial import KDTree

from localizer.evaluation.partition import checkerboard

COLUMN, ROW = (index.ravel() for index in np.indices((24, 17)))
ODD = (COLUMN + ROW) % 2 == 1


def turned(xy_m, angle_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return xy_m @ np.array([[cos, sin], [-sin, cos]])


GRIDS = {
    "one metre": np.column_stack([COLUMN, ROW]).astype(float),
    "20 cm in UTM": 0.2 * np.column_stack([COLUMN, ROW]) + [691_234.1, 5_334_567.3],
    "rotated and rounded": turned(2.5 * np.column_stack([COLUMN, ROW]), 31).round(2),
    "rectangular": np.column_stack([0.5 * COLUMN, 3.0 * ROW]),
    "uneven": turned(np.column_stack([COLUMN + 0.04 * COLUMN**2, ROW + 0.3 * np.sin(ROW)]), -70),
}


@pytest.mark.parametrize("xy_m", GRIDS.values(), ids=GRIDS)
def test_any_grid_becomes_a_checkerboard(xy_m):
    np.testing.assert_array_equal(checkerboard(xy_m), ODD)


def test_a_building_in_the_grid_does_not_shift_the_colours():
    outdoors = ~((abs(COLUMN - 11) < 4) & (abs(ROW - 8) < 5))
    np.testing.assert_array_equal(checkerboard(GRIDS["one metre"][outdoors]), ODD[outdoors])


def test_a_checkerboard_splits_into_two_square_grids():
    np.testing.assert_array_equal(checkerboard(GRIDS["one metre"][~ODD]), COLUMN[~ODD] % 2 == 1)


def test_a_drive_along_one_line_alternates():
    xy_m = np.column_stack([np.arange(40.0), np.zeros(40)])
    np.testing.assert_array_equal(checkerboard(xy_m), np.arange(40) % 2 == 1)


def test_scattered_queries_keep_their_nearest_neighbour_in_the_map():
    rng = np.random.default_rng(0)
    xy_m = np.vstack([rng.uniform(0, 50, (600, 2)), rng.normal(900, 5, (200, 2))])
    is_query = checkerboard(xy_m)
    nearest = KDTree(xy_m).query(xy_m, k=2)[1][:, 1]
    assert not is_query[nearest[is_query]].any()
    assert 0.45 < is_query.mean() < 0.55


def test_receivers_above_one_another_stay_on_one_side():
    xy_m = np.vstack([GRIDS["one metre"], GRIDS["one metre"] + 1e-5])
    np.testing.assert_array_equal(checkerboard(xy_m), np.tile(ODD, 2))
