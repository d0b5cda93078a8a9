from unfold.nn.model import load_model

from helpers import write_file


def test_figures_follow_a_custom_layer_and_its_helpers(cli, as_new_process):
    write_file("own_layer.py", "import own_helper\n")
    write_file("own_helper.py", "x = 1\n")
    model = load_model("unfolded_fast")
    model.architecture.layer = "own_layer.Layer"
    model.save("own.npz")
    job = ("figures", "only=[layout]", "style.dpi=30", "model=own.npz", "layer=own_layer.Layer")
    as_new_process()
    assert ["from stored data" in cli(*job) for _ in range(2)] == [False, True]
    write_file("own_helper.py", "x = 2\n")
    as_new_process()
    assert "from stored data" not in cli(*job)
