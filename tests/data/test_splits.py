import shutil

import numpy as np
import pytest

import unfold
from unfold.data.sources import batches, unseen_rows
from unfold.formulations import DownlinkSumRate
from unfold.nn.model import load_model

from formulation_helpers import gaussian
from helpers import ROOT, SMALL_BATCHES

SIDES = ("test", "validation", "teacher")  # the last goes through the training rows


def at(places):
    """Return downlinks whose users stand at numbered places (n, K), and show them in H_d."""
    pool = gaussian(np.max(places) + 1, 2)
    pool[:, 0] = 1 + np.arange(len(pool))
    return unfold.Downlink(H_d=pool[places], P_BS=1, noise_power=1)


def users(problem):
    return set(problem.H_d[..., 0].real.ravel())


def sides(problem):
    source = unfold.Dataset(problem)
    return [users(batches(source, 9999, 9999, 0, side)[0]) for side in SIDES]


def test_a_side_follows_from_the_content():
    problem = at(np.arange(2000).reshape(1000, 2))
    whole = sides(problem)
    assert [len(x) / 2000 for x in whole] == pytest.approx([0.1, 0.1, 0.8], abs=0.03)
    part = problem[np.random.default_rng(0).permutation(1000)[:300]]
    single = part.replace(H_d=part.H_d[:, ::-1].astype(np.complex64), P_BS=2)
    for copy in (part, single, DownlinkSumRate().problem(part)):
        assert sides(copy) == [x & users(part) for x in whole]


@pytest.mark.parametrize(("pool", "least"), [(5000, 20), (600, 20), (100, 2)])
def test_no_user_is_on_two_sides(pool, least):
    places = np.random.default_rng(0).integers(pool, size=(500, 2))
    test, validation, train = sides(at(places))
    assert not (test & train or test & validation or train & validation)
    assert min(len(test), len(validation)) >= least and len(train) > len(np.unique(places)) / 2


def test_a_user_in_every_instance_belongs_to_the_site():
    test, validation, train = sides(at(np.column_stack([np.zeros(10, int), range(1, 11)])))
    assert test & train == validation & train == {1} and len(test | validation | train) == 11


@pytest.mark.parametrize("pool", [1, 2])
def test_too_few_users_are_refused(pool):
    with pytest.raises(unfold.InputError, match="none can be held out"):
        sides(at(np.random.default_rng(0).integers(pool, size=(50, 2))))


def test_no_copy_of_a_file_tests_on_what_was_seen():
    problem, net = at(np.arange(80).reshape(40, 2)), unfold.nn.Network(1)
    unfold.train(net, problem, 1, trainer=SMALL_BATCHES)
    net.save("model.npz")
    models, test = [load_model("model.npz")], sides(problem)[0]
    for copy in (problem[::-1], problem[5:], at(np.arange(1, 83).reshape(41, 2))):
        fresh = np.isin(copy.H_d[..., 0].real, [*test, 81, 82, 83]).all(1)
        assert list(unseen_rows(copy, models)[0]) == list(np.flatnonzero(fresh))
    tested = []
    methods = {"net": net, "spy": lambda x: (tested.append(users(x)), unfold.solver()(x))[1]}
    unfold.evaluate(methods, problem[::-1], timed_draws=1)
    assert tested[0] == test
    assert unseen_rows(at(np.arange(90, 100).reshape(5, 2)), models)[1] == ""
    with pytest.raises(unfold.InputError, match="trained or validated on"):
        unseen_rows(problem[~np.isin(problem.H_d[:, 0, 0].real, [*test])], models)


def test_a_model_of_format_4_keeps_its_split_when_it_trains_on(cli):
    shutil.copytree(ROOT / "tests/samples/v4_split", ".", dirs_exist_ok=True)
    problem = unfold.load_problem("channels.npz")
    before = list(unseen_rows(problem, [load_model("run")])[0])
    assert before == [18, 1]  # as that release gave them
    cli("train", "resume=run", "trainer.steps=3")
    model = load_model("run")
    assert list(unseen_rows(problem, [model])[0]) == before


def test_a_model_of_format_5_knows_what_it_has_seen():
    problem = unfold.load_problem(ROOT / "tests/samples/v4_split/channels.npz")
    model = load_model(ROOT / "tests/samples/v5/file_model.npz")
    assert list(unseen_rows(problem[::-1], [model])[0]) == [3]  # row 16 was held out
