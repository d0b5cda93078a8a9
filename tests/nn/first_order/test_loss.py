import torch

from helpers import NO_TEACHER, TINY_RUN


def test_the_mixture_trains_both_stacks(cli):
    words = [word for word in TINY_RUN if not word.startswith("scenario")]
    words += ["model=first_order", "model.constrained_layers=5", "mixture=all"]
    cli("train", *words, *NO_TEACHER, "output=run")
    weights = torch.load("run/last.ckpt", weights_only=True)["state_dict"]
    for stack in ("plain", "constrained"):
        assert weights[f"network.{stack}.shared.w_out"].any()
