import numpy as np

from unfold.data.reciprocity import from_downlinks


def test_uplinks_are_the_downlinks_backwards():
    random, Nt = np.random.default_rng(0), 2
    bs_ris, bs_users, ris_users, bs_targets, ris_targets, phi = (
        random.normal(size=(*shape, 2)) @ [1, 1j]
        for shape in ((6, 5), (1, 4, 5), (1, 4, 6), (2, 5), (2, 6), (6,))
    )
    c = from_downlinks(Nt, bs_ris, bs_users, ris_users, bs_targets, ris_targets)
    reflect, downlink = c["G_r"].conj().T * phi, bs_users[0] + (ris_users[0] * phi) @ bs_ris
    np.testing.assert_allclose(c["h_BU"][0] + reflect @ c["h_RU"][0], downlink[:, Nt:].T)
    np.testing.assert_allclose(reflect @ c["G_t"], ((bs_ris.T * phi) @ bs_ris)[Nt:, :Nt])
    links = [(c["h_T"], c["h_R"], c["h_RT"]), [c[f"scatter_{x}"][:, 0] for x in ("T", "R", "RIS")]]
    for way, (h_T, h_R, h_RT) in zip(bs_targets + ris_targets * phi @ bs_ris, links, strict=True):
        echo = np.outer(h_R + reflect @ h_RT, h_T.conj() + h_RT * phi @ c["G_t"])
        np.testing.assert_allclose(echo, np.outer(way, way)[Nt:, :Nt])
