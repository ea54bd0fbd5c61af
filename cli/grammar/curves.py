"""The flags of `curves`."""

from pathlib import Path

from . import shared
from .benchmark import SIZE_PREFIX, add_cell_flags, add_look
from .shared import Parser, add, integers, numbers

_OF_A_RACE = {
    "--problem": ("as for `run`; a teacher makes its examples", "IPMO's task on a market's windows"),
    "--layers": (
        "to train through, named as for `run`",
        "kkt,cvxpylayers+defaults; on a market mdfp,mdfp-paper,bpqp,cvxpylayers",
    ),
    "--windows": ("training examples, all of which are in each epoch", "128; on a market 32"),
    "--epochs": ("the most for a training", 100),
    "--seed": ("of the problem and the teacher, and the first of the trainings", 0),
    "--checked": ("members whose gradients the oracle judges", 4),
}


def add_curves(parser: Parser) -> None:
    cells = add_cell_flags(parser, _OF_A_RACE)
    default = "the family's; on a market 20"
    add(cells, "--horizon", "the same as --horizons", default, type=integers, dest=SIZE_PREFIX + "horizon", metavar="X")

    race = parser.add_argument_group("the race")
    add(race, "--seeds", "trainings through each layer", "5; on a market 1", type=int, metavar="COUNT")
    about = "of Adam; each layer keeps the best of several"
    add(race, "--learning-rate", about, "0.03,0.1,0.3; on a market 0.005", type=numbers, metavar="X,X")
    add(race, "--seconds", "the most training time for a layer, at each seed", type=float, default=60.0)
    add(race, "--target", "the regret to be reached", type=float, default=0.5, metavar="X")
    add(race, "--memory-mb", "for each training", "80% of the machine's", type=float, metavar="MB")

    task = parser.add_argument_group("the task")
    add(task, "--predicted", "the input that the model predicts", "the family's choice", metavar="INPUT")
    add(task, "--noise", "of the teacher, over the spread of its signal", type=float, default=0.2, metavar="X")
    add(task, "--held-out", "the most examples on which regret is judged", type=int, default=256, metavar="COUNT")
    add(
        task,
        "--examples",
        "your own features and true inputs, from numpy.savez",
        "a teacher's",
        type=Path,
        metavar="FILE",
    )
    add(task, "--loss", "a function of the decisions and the inputs", "their true cost", metavar="MODULE:FUNCTION")
    add(task, "--model", "a function from features and targets to a module", "a linear one", metavar="MODULE:FUNCTION")

    add_look(parser)
    shared.add_output(parser, cluster=False)
    shared.add_data_files(parser)
