def test_the_benchmark_has_the_uplink_and_the_growth(cli):
    text = cli("benchmark", "only=[downlink]", "draws=1", "seconds=1e-6")
    for words in ("the paper's uplink", "M = 1000", "K = 40", "Nt = 40"):
        assert words in text
