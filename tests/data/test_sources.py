import numpy as np
import pytest

import unfold
from unfold.data.sources import batches

from helpers import assert_same_problem, drawn


@pytest.mark.parametrize(
    "make", [lambda: unfold.Scenario(M=3), unfold.Mixture, lambda: unfold.Dataset(drawn(99, M=3))]
)
def test_every_source_draws_in_the_same_way(make):
    source = make()
    assert isinstance(source, unfold.Source)
    assert_same_problem(source.draw(3, 5, "train", 2), make().draw(3, 5, "train", 2))
    drawn = [source.draw(3, 0, split) for split in ("train", "validation", "test")]
    drawn.append(source.draw(3, batch=1))
    assert len({entry for problem in drawn for entry in problem.h_BU[:, 0, 0]}) == 12
    for arguments, cause in (((0,), "count is 0"), ((2, -1), "seed is -1"), ((2, 0, "x"), "split")):
        with pytest.raises(unfold.InputError, match=cause):
            source.draw(*arguments)


def test_a_site_is_a_source_with_the_settings_of_trace():
    site = unfold.site(K=2, ris_shape=[2, 3])
    assert isinstance(site, unfold.Source) and site.scenario().M == 6
    first, second = (site.user_positions(range(2), split) for split in ("train", "test"))
    assert first.shape == (2, 2, 3) and not np.isin(first[..., 0], second[..., 0]).any()


def test_a_file_is_split_without_overlap():
    source = unfold.Dataset(drawn(40, M=2))

    def marks(problems):
        return {value for problem in problems for value in problem.h_BU[:, 0, 0]}

    train = marks(source.draw(8, 3, "train", step) for step in range(60))
    test, validation, taught = (
        marks(batches(source, 99, 8, 3, split)) for split in ("test", "validation", "teacher")
    )
    assert test and validation and len(train) + len(validation) + len(test) == 40
    assert taught == train and len(train | validation | test) == 40
