from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from delta_operator.api.config import OCSConfig
from delta_operator.api.workloads import WorkloadObject
from delta_operator.runtime.cache import Address, Cache


def body(name, version):
    metadata = {"name": name, "uid": name, "resourceVersion": str(version)}
    return {"metadata": metadata, "spec": {"fabric": "main", "switch": name, "driver": "Mock"}}


def cache_of(on_change=lambda _: None):
    return Cache(group_of=lambda _, body: body["spec"]["fabric"], on_change=on_change)


def note_list(cache, kind, bodies, version):
    for each in bodies:
        cache.note(kind, each)
    cache.note_list(kind, [Address(kind, None, each["metadata"]["name"]) for each in bodies], version)


def versions(cache):
    return {each.key: int(each.metadata.resource_version) for each in cache.objects("main", OCSConfig)}


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.tuples(st.sampled_from("ab"), st.booleans()), max_size=8), st.data())
def test_the_newest_news_of_each_object_wins_in_any_order(changes, data):
    cache, states, news = cache_of(), [{}], []
    for version, (name, delete) in enumerate(changes, 1):
        state = dict(states[-1])
        if delete and state.pop(name, None):
            news.append((name, version, cache.note_deleted, (body(name, version),)))
        else:
            state[name] = version
            news.append((name, version, cache.note, (body(name, version),)))
        states.append(state)
        news.append(("ab", version, partial(note_list, cache), ([body(*each) for each in state.items()], version)))

    newest = {"a": 0, "b": 0}
    for names, version, deliver, arguments in data.draw(st.permutations(news)):
        deliver(OCSConfig, *arguments)
        newest |= {name: max(newest[name], version) for name in names}
        assert versions(cache) == {name: states[at][name] for name, at in newest.items() if name in states[at]}


def test_a_list_from_before_our_own_delete_does_not_bring_the_object_back():
    cache = cache_of()
    cache.note(OCSConfig, body("a", 5))
    cache.forget(Address(OCSConfig, None, "a"), 5)
    note_list(cache, OCSConfig, [body("a", 5)], 9)
    assert versions(cache) == {}


def test_a_list_that_brings_no_news_keeps_the_objects_and_wakes_nobody():
    changes = []
    cache = cache_of(changes.append)
    cache.note(OCSConfig, body("a", 5))
    (before,) = cache.objects("main", OCSConfig)
    note_list(cache, OCSConfig, [body("a", 5)], 9)
    assert cache.objects("main", OCSConfig)[0] is before
    assert changes == ["main"]


def test_metadata_that_a_newer_api_server_adds_is_ignored():
    cache, sent = cache_of(), body("a", 7)
    sent["metadata"] |= {"somethingNew": 1, "managedFields": [{}], "labels": {"team": "x"}}
    cache.note(OCSConfig, sent)
    (config,) = cache.objects("main", OCSConfig)
    assert (config.metadata.resource_version, config.metadata.labels) == ("7", {"team": "x"})


@pytest.mark.parametrize(
    ("status", "ending"),
    [
        ({"jobDeploymentStatus": "Complete", "jobStatus": "SUCCEEDED"}, "Completed"),
        ({"jobDeploymentStatus": "Failed"}, "Failed"),
        ({"jobDeploymentStatus": "Retrying", "jobStatus": "FAILED"}, None),
    ],
)
def test_a_ray_job_ends_without_conditions(status, ending):
    assert WorkloadObject.model_validate({"metadata": {"name": "ray"}, "status": status}).ending == ending


@pytest.mark.parametrize(
    ("uid", "generation", "is_shared"), [("a", 1, True), ("a", 2, False), ("a", None, False), ("later", 1, False)]
)
def test_a_spec_is_parsed_again_only_for_another_generation_or_object(uid, generation, is_shared):
    cache = cache_of()
    first = body("a", 1)
    first["metadata"]["generation"] = 1
    cache.note(OCSConfig, first)
    (before,) = cache.objects("main", OCSConfig)
    second = body("a", 2) | {"status": {"circuitsUp": 3}}
    second["metadata"] |= {"uid": uid, "generation": generation}
    cache.note(OCSConfig, second)
    (after,) = cache.objects("main", OCSConfig)
    assert (after.spec is before.spec) == is_shared
    assert after == OCSConfig.model_validate(second)
