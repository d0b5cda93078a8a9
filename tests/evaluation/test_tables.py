from unfold.evaluation import tables


def test_a_wide_table_is_split_and_loses_nothing():
    rows = [[f"head number {n}" for n in range(14)], [f"cell-{n:05}" for n in range(14)]]
    text = tables.console(rows)
    assert max(map(len, text.splitlines())) <= 100 and text.count("cell-00000") == 2
    assert all(cell in text for cell in rows[1])
