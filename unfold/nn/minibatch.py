"""What a network's loss is given in a step of training."""

from typing import Generic, NamedTuple, TypeVar

from unfold.system.protocols import AnyProblem, AnySolution

P = TypeVar("P", bound=AnyProblem)  # the problems that a kind of network takes
S = TypeVar("S", bound=AnySolution)  # their solutions


class Minibatch(NamedTuple, Generic[P, S]):
    """A step's instances, with the teacher's designs while the network imitates.

    `number` counts the minibatches of all ranks. `work_cost` goes to `work_charge`.
    """

    number: int
    problem: P
    teacher: S | None
    work_cost: float


class LossOptions(NamedTuple):
    """The settings of conf/train.yaml that a loss reads. If it `evolves`, it needs no autograd."""

    evolves: bool
    seed: int
    noise: float
    layer_clip: float
    layer_cost: float
    earlier_layers: float
    most_branches: int
    threads: int
