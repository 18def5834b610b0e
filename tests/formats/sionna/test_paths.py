"""`survey_from_paths` on objects laid out as Sionna's are. test_sionna.py uses the real ones."""

from types import SimpleNamespace

import numpy as np
import pytest

from localizer.errors import InputError
from rmstore.formats import survey_from_paths
from tests.formats.writers import assert_same_rays, changed
from tests.scenes import STATION_M, courtyard

CARRIER_HZ = 3.5e9


def with_phases(survey):
    return changed(survey, phase_deg=np.linspace(-170, 170, survey.rays.offsets[-1]))


def paths_of(survey, *, synthetic=True, transmitters=1):
    """The last transmitter has the rays, weakest first and after an empty slot."""
    rays = survey.rays

    def slots(values, empty=0):
        array = np.full((len(survey), 2, transmitters, 2, 6), empty, np.asarray(values).dtype)
        array[:, 0, -1, 0, 1:] = np.reshape(values, (len(survey), 5))[:, ::-1]
        return array

    def per_link(values, empty=0):
        return slots(values, empty)[:, 0, :, 0] if synthetic else slots(values, empty)

    def points(positions_m):
        return np.transpose(positions_m if synthetic else np.repeat(positions_m, 2, axis=0))

    turn = np.radians(rays.phase_deg) + 2 * np.pi * CARRIER_HZ * rays.delay_s
    amplitude = slots(10 ** (rays.power_db.astype(float) / 20) * np.exp(1j * turn))
    return SimpleNamespace(
        a=(amplitude.real, amplitude.imag),
        tau=per_link(rays.delay_s, -1),
        valid=per_link(rays.delay_s > 0),
        phi_t=per_link(np.radians(rays.aod_azimuth_deg)),
        theta_t=per_link(np.radians(rays.aod_zenith_deg)),
        phi_r=per_link(np.radians(rays.aoa_azimuth_deg)),
        theta_r=per_link(np.radians(rays.aoa_zenith_deg)),
        sources=points([(9, 9, 9)] * (transmitters - 1) + [survey.station_position_m]),
        targets=points(survey.position_m),
    )


THREE = with_phases(courtyard(3, 1))  # With three receivers, a missed transpose keeps its shape.


@pytest.mark.parametrize("synthetic", [True, False])
def test_paths_give_their_survey(synthetic):
    survey = survey_from_paths(paths_of(THREE, synthetic=synthetic), carrier_hz=CARRIER_HZ)
    assert_same_rays(survey, THREE)
    assert (survey.station_position_m, survey.carrier_hz) == (STATION_M, CARRIER_HZ)


def test_batches_are_joined_and_the_strongest_rays_kept():
    batches = (paths_of(with_phases(courtyard(xy_m=[(x_m, 0)]))) for x_m in (20, 30))
    survey = survey_from_paths(batches, carrier_hz=CARRIER_HZ, max_rays=2)
    strongest_db = -np.sort(-courtyard(xy_m=[(20, 0), (30, 0)]).rays.power_db.reshape(2, 5))[:, :2]
    np.testing.assert_allclose(survey.rays.power_db, strongest_db.ravel(), rtol=1e-6)


def test_one_of_several_transmitters_must_be_chosen():
    paths = paths_of(THREE, transmitters=2)
    with pytest.raises(InputError, match="tx=0 to tx=1"):
        survey_from_paths(paths, carrier_hz=CARRIER_HZ)
    assert_same_rays(survey_from_paths(paths, carrier_hz=CARRIER_HZ, tx=1), THREE)


def test_the_arrays_of_cir_are_refused():
    with pytest.raises(InputError, match="lost angles and absolute delays"):
        survey_from_paths((np.zeros(3), np.zeros(3)), carrier_hz=CARRIER_HZ)
