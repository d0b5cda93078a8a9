from pilot_helpers import SITE

from unfold.studies.pilot_speed import design_rows


def test_the_table_has_the_rates_from_pilots_below_that_of_the_true_channels():
    rows = list(design_rows(SITE, 32, 1e-6, steps=0, draws=256))
    ours, linear, exact = (float(x[1].split()[-2]) for x in rows if "bit/s/Hz" in x[1])
    assert linear < ours < exact and len(rows) == 4
