import pytest

from delta_operator.api.units import fraction, seconds, size_bytes
from tests.api.inputs import AT_THE_EDGE, FABRIC, JOB, MISTAKES, edited, problems


@pytest.mark.parametrize("mistake", MISTAKES, ids=str)
def test_a_mistake_gives_one_problem_that_names_its_field(mistake):
    (problem,) = problems(mistake.document)
    assert problem.startswith(mistake.field)
    assert mistake.words in problem


@pytest.mark.parametrize("name", AT_THE_EDGE)
def test_the_edge_of_a_rule_is_valid(name):
    assert problems(AT_THE_EDGE[name]) == []


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"spec.microBatches": None, "spec.micro_batches": 4},
            'spec.micro_batches: unknown field; did you mean "microBatches"?',
        ),
        (
            {"spec.profile.stages.0.optimiser": "1ms"},
            'spec.profile.stages[0].optimiser: unknown field; did you mean "optimizer"?',
        ),
        ({"spec.tensor": 4}, 'spec.tensor: unknown field; did you mean to put it under "parallelism"?'),
        ({"spec.placement.zone": "a"}, "spec.placement.zone: unknown field; the fields here are replicas"),
        (
            {"spec.profile.stages.0.forward": 70},
            "spec.profile.stages[0].forward: must be a duration with its unit, such as 61.5ms, 30s or 1h30m (got 70)",
        ),
        (
            {"spec.placement.replicas.1.blocks": ["b1"]},
            "spec.placement.replicas[1]: every replica must list one block for each stage (parallelism.pipeline is 2)",
        ),
    ],
)
def test_a_problem_says_what_to_do(changes, expected):
    assert problems(edited(JOB, changes)) == [expected]


def test_a_name_that_yaml_took_for_a_number_needs_quotes():
    (problem,) = problems(edited(FABRIC, {"spec.blocks.0.name": 7}))
    assert problem.endswith("(got 7; put it in quotes)")


def test_many_problems_are_cut_short():
    found = problems(edited(FABRIC, {"spec.blocks": [{"name": "b", "gpus": 0, "ports": 1}] * 100}))
    assert (len(found), found[-1]) == (21, "and 80 more problems")


def test_units():
    assert [seconds(each) for each in ("61.5ms", "1h30m", "5us", "5µs")] == [0.0615, 5400, 5e-6, 5e-6]
    assert [size_bytes(each) for each in (7, "7", "12Mi", "1.5G", "2k", "1e3")] == [7, 7, 12 * 2**20, 1.5e9, 2e3, 1e3]
    assert fraction("0.1%") == 0.001
