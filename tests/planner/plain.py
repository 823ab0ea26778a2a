"""A plain simulator, written from docs/model.md. It shares no code with the product, and uses no symmetry."""

import math
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from itertools import accumulate, pairwise, product


def steps_of(job, r, s):
    stages, count = len(job.stages), job.micro_batches

    def activation(sender, m):
        return [f"fwd/r{r}/s{sender}/m{m}"] if 0 <= sender < stages - 1 and m < count else []

    def gradient(sender, m):
        return [f"bwd/r{r}/s{sender}/m{m}"] if 0 < sender < stages else []

    warm, steps = min(stages - 1 - s, count), []
    for m in range(warm):
        steps += [activation(s - 1, m), [f"F/r{r}/s{s}/m{m}"], activation(s, m)]
    steps.append(activation(s - 1, warm))
    for m in range(count - warm):
        steps += [[f"F/r{r}/s{s}/m{m + warm}"], activation(s, m + warm) + gradient(s + 1, m)]
        steps += [[f"B/r{r}/s{s}/m{m}"], gradient(s, m) + activation(s - 1, m + warm + 1)]
    for m in range(count - warm, count):
        steps += [gradient(s + 1, m), [f"B/r{r}/s{s}/m{m}"], gradient(s, m)]
    return [step for step in steps if step]


def interleaved_waits(job, r, fixed, waits):
    """Megatron's loop, pass by pass. Returns each transfer's two stages, and what each stage ends with."""
    stages, chunks, group = len(job.stages), job.chunks, job.micro_batch_group or len(job.stages)
    work = [
        (m, c)
        for first in range(0, job.micro_batches, group)
        for c in range(chunks)
        for m in range(first, min(first + group, job.micro_batches))
    ]
    count, hops, ends = len(work), {}, []
    warm = [min(2 * (stages - s - 1) + (chunks - 1) * group, count) for s in range(stages)]
    for s, stage in enumerate(job.stages):
        order = [("F", k) for k in range(warm[s])]
        order += [step for k in range(count - warm[s]) for step in (("F", k + warm[s]), ("B", k))]
        order += [("B", k) for k in range(count - warm[s], count)]
        before, sent = set(), {"F": [], "B": []}
        for way, k in order:
            name = f"{way}/r{r}/s{s}/m{k}"
            fixed[name] = (stage.forward_seconds if way == "F" else stage.backward_seconds) / chunks
            waits[name] |= before
            before, to, used = {name}, s + (1 if way == "F" else -1), k
            if not 0 <= to < stages:
                if work[k][1] == chunks - 1:
                    continue
                to, used = to % stages, work.index((work[k][0], work[k][1] + 1))
            send = f"{'fwd' if way == 'F' else 'bwd'}/r{r}/s{s}/m{len(sent[way])}"
            waits[send] |= {name, *sent[way][-1:]}
            if used:
                waits[send].add(f"{way}/r{r}/s{to}/m{min(used, k + stages) - 1}")
            elif way == "B":
                waits[send].add(f"F/r{r}/s{to}/m{warm[to] - 1}")
            waits[f"{way}/r{r}/s{to}/m{used}"].add(send)
            sent[way].append(send)
            hops[send] = s, to
            if k < warm[s] if way == "F" else k >= count - warm[s]:
                before.add(send)
        ends.append({*before, *sent["F"], *sent["B"]})
    return hops, ends


def plain_waits(job, r, fixed, waits):
    hops, ends = {}, []
    for s, stage in enumerate(job.stages):
        steps = steps_of(job, r, s)
        for before, after in pairwise(steps):
            for name in after:
                waits[name].update(before)
        ends.append(set(steps[-1]))
        for m in range(job.micro_batches):
            fixed[f"F/r{r}/s{s}/m{m}"], fixed[f"B/r{r}/s{s}/m{m}"] = stage.forward_seconds, stage.backward_seconds
            for kind, to in (("fwd", s + 1), ("bwd", s - 1)):
                if 0 <= to < len(job.stages):
                    hops[f"{kind}/r{r}/s{s}/m{m}"] = s, to
    return hops, ends


def graph(job):
    """Fixed tasks' seconds; transfers' (bytes per GPU, sender, receiver); and what each task waits for."""
    fixed, transfers, waits = {}, {}, defaultdict(set)
    replicas, speed = len(job.placement), job.port_bytes_per_second

    def hop(name, size, sender, receiver, inside_size):
        if job.placement[sender[0]][sender[1]] == job.placement[receiver[0]][receiver[1]]:
            fixed[name] = inside_size / speed
        else:
            transfers[name] = (size, sender, receiver)

    ends = []
    for r in range(replicas):
        hops, own = (interleaved_waits if job.chunks > 1 else plain_waits)(job, r, fixed, waits)
        ends.append(own)
        for name, (s, to) in hops.items():
            hop(name, job.activation_bytes, (r, s), (r, to), job.activation_bytes)
    for s, stage in enumerate(job.stages):
        last = released = {name for own in ends for name in own[s]}
        if job.overlap_sync:
            passes = (f"B/r{r}/s{s}/m{job.micro_batches * job.chunks - 1}" for r in range(replicas))
            released = {name for each in passes for name in waits[each]}
        fixed[f"optimizer/s{s}"], waits[f"optimizer/s{s}"] = stage.optimizer_seconds, set(last)
        ring = 2 * stage.gradient_bytes * (replicas - 1) / replicas
        for r in range(replicas):
            neighbours = {(r + 1) % replicas, (r - 1) % replicas} - {r}
            for other in neighbours:
                hop(name := f"sync/r{r}/s{s}/r{other}", ring / len(neighbours), (r, s), (other, s), ring)
                waits[name] = released
                waits[f"optimizer/s{s}"].add(name)
    if job.tied_embedding_bytes is not None and (end := len(job.stages) - 1):
        synced = waits["optimizer/s0"] | waits[f"optimizer/s{end}"]
        for r, (s, to) in product(range(replicas), ((0, end), (end, 0))):
            hop(name := f"embed/r{r}/s{s}/s{to}", job.tied_embedding_bytes, (r, s), (r, to), job.tied_embedding_bytes)
            waits[name] = synced
            waits["optimizer/s0"].add(name)
            waits[f"optimizer/s{end}"].add(name)
    return fixed, transfers, waits


def resources(job, circuits, transfer):
    """What a transfer uses, and the bytes per second that each allows to one flow alone."""
    _, sender, receiver = transfer
    a, b = job.placement[sender[0]][sender[1]], job.placement[receiver[0]][receiver[1]]
    speed = job.port_bytes_per_second
    lane = circuits[min(a, b), max(a, b)] * speed / job.gpus_per_stage
    return {("lane", a, b): lane, ("send", sender): speed, ("receive", receiver): speed}


def max_min(uses):
    spare = {resource: capacity for own in uses.values() for resource, capacity in own.items()}
    rates = {}
    while rising := [name for name in uses if name not in rates]:
        users = Counter(resource for name in rising for resource in uses[name])
        level, tightest = min((spare[resource] / count, resource) for resource, count in users.items())
        for name in rising:
            if tightest in uses[name]:
                rates[name] = level
                for resource in uses[name]:
                    spare[resource] -= level
    return rates


def iteration_seconds(job, circuits):
    fixed, transfers, waits = graph(job)
    waiting, left, done, now = {*fixed, *transfers}, {}, set(), 0.0
    while waiting or left:
        for name in sorted(name for name in waiting if waits[name] <= done):
            waiting.remove(name)
            left[name] = fixed[name] if name in fixed else transfers[name][0]
        rates = max_min({name: resources(job, circuits, transfers[name]) for name in left if name in transfers})
        step, first = min((amount / rates.get(name, 1), name) for name, amount in left.items())
        assert math.isfinite(step)
        now += step
        left = {name: max(amount - step * rates.get(name, 1), 0) for name, amount in left.items() if name != first}
        done.add(first)
    return now


def checked_seconds(job, circuits, schedule):
    """The iteration time of a schedule of named transfers. It asserts volumes, precedence and capacities."""
    fixed, transfers, waits = graph(job)
    assert schedule.keys() == transfers.keys()
    ends, changes = {}, defaultdict(list)
    for name in TopologicalSorter({name: waits[name] for name in (*fixed, *transfers)}).static_order():
        ends[name] = max((ends[before] for before in waits[name]), default=0.0) + fixed.get(name, 0)
        if name in transfers:
            sent = sum((end - start) * rate for start, end, rate in schedule[name]) / job.gpus_per_stage
            assert math.isclose(sent, transfers[name][0], rel_tol=1e-6, abs_tol=1e-9), name
            for start, end, rate in schedule[name]:
                assert ends[name] - 1e-9 <= start < end, name
                ends[name] = end
                for resource, capacity in resources(job, circuits, transfers[name]).items():
                    share = rate / job.gpus_per_stage / capacity
                    changes[resource] += [(start, share), (end, -share)]
    for resource, own in changes.items():
        assert max(accumulate(share for _, share in sorted(own))) <= 1 + 1e-6, resource
    return max(ends.values())
