"""What goes wrong in silence with too old a library, and so must be among the tests at the minimum versions."""

import pytest

import inchworm_hpc as iw

BANDS = {
    iw.FlatLead: {"gamma": 1, "cutoff": 5, "nu": 2, "beta": 1},
    iw.LorentzianLead: {"gamma": 1, "width": 5, "beta": 1},
    iw.SemicircleLead: {"gamma": 1, "half_width": 5, "beta": 1},
}


@pytest.mark.parametrize(("band", "missing"), [(band, key) for band, keys in BANDS.items() for key in keys])
def test_a_missing_key_of_a_lead_gets_no_default(band, missing):
    """Before version 2.11.5, pydantic lets the default of one field leak into others of the same annotated type."""
    with pytest.raises(iw.InputError, match=missing):
        band(**{key: value for key, value in BANDS[band].items() if key != missing})
