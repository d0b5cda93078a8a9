def test_forty_draws_do_not_confirm_an_outage_of_five_percent(cli):
    job = ("only=[csi_nmse]", "outage_draws=40", "scenario.M=8", "grids.csi_nmse_dB=[-30,-20]")
    verdict, measured = (
        cli("figures", *job, "style.dpi=30").split("at most 5%: ")[1].split("\n")[:2]
    )
    assert verdict in ("not resolved", "holds in the mean only") and measured.count(" to ") == 2
