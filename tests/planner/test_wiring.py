import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

from hypothesis import given, settings
from hypothesis import strategies as st

from delta_ocs import Problem, plan
from delta_ocs.fabric.buildable import plan_buildable
from delta_ocs.fabric.spread import is_complete, spread_exactly, spread_quickly
from testbed import cases


def assert_fits(spread, room):
    used = Counter()
    for link, circuits in spread.items():
        for switch, count in circuits.items():
            assert count >= 0
            used.update({(block, switch): count for block in link})
    assert all(count <= room[block][switch] for (block, switch), count in used.items())


def nearly_full(rng, room):
    left = {block: sum(ports) for block, ports in room.items()}
    wanted = Counter()
    while pairs := [pair for pair in combinations(sorted(room), 2) if all(left[block] for block in pair)]:
        wanted[pair := rng.choice(pairs)] += 1
        for block in pair:
            left[block] -= 1
    return dict(wanted)


def fits(circuits, room):
    """Exhaustive search."""
    if not circuits:
        return True
    (a, b), *rest = circuits
    for switch in range(len(room[a])):
        if room[a][switch] and room[b][switch]:
            less = {block: [n - (block in (a, b) and s == switch) for s, n in enumerate(room[block])] for block in room}
            if fits(rest, less):
                return True
    return False


@given(st.randoms(use_true_random=True), st.sampled_from([(1, 9), (2, 2), (6, 2), (4, 4)]))
def test_from_empty_anything_fits_one_switch_or_even_ports(rng, shape):
    switches, ports = shape
    room = {f"b{block}": [ports] * switches for block in range(rng.randint(2, 9))}
    wanted = nearly_full(rng, room)
    spread = spread_quickly(wanted, room)
    assert_fits(spread, room)
    assert is_complete(spread, wanted)


@settings(max_examples=150)
@given(st.randoms(use_true_random=True))
def test_agrees_with_exhaustive_search_about_what_fits(rng):
    switches = rng.randint(2, 3)
    room = {block: [rng.choice([0, 1, 1, 1, 2]) for _ in range(switches)] for block in "abcde"[: rng.randint(3, 5)]}
    wanted = nearly_full(rng, room)
    spread = spread_quickly(wanted, room)
    assert_fits(spread, room)
    if not is_complete(spread, wanted):
        spread = spread_exactly(wanted, room, time_limit_seconds=60) or spread
        assert_fits(spread, room)
    assert is_complete(spread, wanted) == fits(list(Counter(wanted).elements()), room)


def test_existing_circuits_move_only_when_they_must():
    room = {"a": [2, 1], "b": [2, 1], "c": [1, 0]}
    existing = {("a", "b"): Counter({0: 2})}
    assert spread_quickly({("a", "b"): 3}, room, existing) == {("a", "b"): {0: 2, 1: 1}}
    spread = spread_exactly({("a", "b"): 2, ("a", "c"): 1}, room, existing, time_limit_seconds=60)
    assert spread == {("a", "b"): {0: 1, 1: 1}, ("a", "c"): {0: 1}}


def test_a_ring_of_three_on_one_port_per_switch_gets_five_circuits_a_pair():
    job = cases.problem("pair").job
    job = replace(job, stages=job.stages[:1], gpus_per_stage=16, placement=(("a",), ("b",), ("c",)))
    problem, room = Problem(job=job, ports=tuple(job.gpus_by_block.items())), dict.fromkeys("abc", (1,) * 16)
    best = plan(problem)
    built, spread = plan_buildable(problem, "Auto", best, room, {}, 60)
    assert (set(best.circuits.values()), set(built.circuits.values())) == ({8}, {5})
    assert built.iteration_seconds > best.iteration_seconds
    assert is_complete(spread, built.circuits)
    assert_fits(spread, room)


def test_blocks_with_no_switch_in_common_cannot_be_wired():
    job = replace(cases.problem("pair").job, placement=(tuple("aabb"),))
    problem = Problem(job=job, ports=(("a", 4), ("b", 4)))
    assert plan_buildable(problem, "Auto", plan(problem), {"a": (4, 0), "b": (0, 4)}, {}, 60) is None


def test_a_full_chain_of_triangles_is_wired_by_evicting_circuits(monkeypatch):
    """Packed replicas link each block to the next two. Each switch was filled with a matching, so all of these fit."""
    rng = random.Random(6)
    switches = 12
    links = [(f"b{one:02}", f"b{other:02}") for one in range(40) for other in (one + 1, one + 2) if other < 40]
    wanted = dict.fromkeys(links, 0)
    for _ in range(switches):
        used = set()
        for link in rng.sample(links, len(links)):
            if used.isdisjoint(link):
                used.update(link)
                wanted[link] += 1
    room = {block: [1] * switches for link in links for block in link}
    spread = spread_quickly(wanted, room)
    assert is_complete(spread, wanted)
    assert_fits(spread, room)
    monkeypatch.setattr("delta_ocs.fabric.spread._EVICTIONS_IN_A_ROW", 0)
    assert not is_complete(spread_quickly(wanted, room), wanted)
