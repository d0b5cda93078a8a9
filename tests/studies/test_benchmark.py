from pathlib import Path


def test_the_benchmark_writes_its_table(cli):
    small = ("seconds=0.001", "draws=1", "instances=2")
    cli("benchmark", "only=[methods,scenarios,tracking,files]", "scenarios=[fair]", *small)
    table = Path("runs/benchmark/benchmark.md").read_text()
    assert (
        "`search`, one start" in table
        and "fair, to 99%" in table
        and "`solve`, 20 instances" in table
    )
    assert "of the cold rate" in table
