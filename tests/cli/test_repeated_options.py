"""An option that is given twice drops nothing in silence."""

import pytest

from inchworm_hpc.cli.arguments import build_parser


def test_the_times_of_green_functions_add_up():
    assert build_parser().parse_args(["green", "r.h5", "--time", "1", "2", "--time", "3"]).time == [1, 2, 3]


@pytest.mark.parametrize(("command", "option"), [("fit", "--column"), ("export", "--time"), ("plot", "--initial")])
def test_an_option_that_picks_one_says_so(cli, command, option):
    assert f"takes one {option}" in cli(command, "r.h5", option, 0, option, 1)[2]
    assert "takes one" not in cli(command, "r.h5", option, 1, option, 1)[2]
