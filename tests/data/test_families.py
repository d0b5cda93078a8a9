import itertools

from unfold.data.families import KINDS, OPTIONS, PAIRS, family


def test_the_families_cover_every_pair_of_options_with_every_kind():
    met = {(x.kind, x.options) for x in (family(number, 1) for number in range(305))}
    assert met == set(itertools.product(KINDS, PAIRS))
    assert set(itertools.chain(*PAIRS)) == set(OPTIONS)
