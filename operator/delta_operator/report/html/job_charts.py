"""Pictures of one job. Their size follows their pixels, not the job's."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from delta_ocs.simulate.spans import Span
from delta_ocs.workload.channels import COLLECTIVES
from delta_operator.report.analysis import Alternative, Analysis, Group
from delta_operator.report.html.axes import scale, ticks
from delta_operator.report.html.markup import label, svg, tag
from delta_operator.report.text import duration

_LEFT = 44
_WIDTH = 1060
_MAX_MARKS = 12_000
"""In one timeline. Past that, hops are left out, and spans of one kind that lie close together are drawn as one."""
_HOPS = ("fwd", "bwd", "send")


def colour_of(span: Span) -> str:
    """A span's class in the style sheet."""
    if span.kind in COLLECTIVES:
        return "collective"
    return "hop" if span.kind in _HOPS else span.kind


def timeline(analysis: Analysis, spans: Sequence[Span], since: float) -> Element:
    """A row for each stage of one replica, from some moment to the end, with the critical path drawn over it."""
    stages = len(analysis.timetable.job.stages)
    until = analysis.timetable.iteration_seconds
    row = min(24, max(2, 224 // stages))
    x = scale(since, until, _LEFT, _WIDTH)
    spans = sorted((span for span in spans if span.end > since and span.seconds), key=lambda span: span.start)
    is_dense = len(spans) > _MAX_MARKS
    runs: defaultdict[tuple[str, int], list[list[float]]] = defaultdict(list)
    for span in spans:
        own = runs[colour_of(span), span.stage]
        start = x(max(span.start, since))
        end = x(span.end)
        if is_dense and span.kind in _HOPS:
            continue
        if is_dense and own and start - own[-1][1] < 2 * _WIDTH * stages / _MAX_MARKS:
            own[-1][1] = max(own[-1][1], end)
        elif is_dense or end - start >= 0.05:
            own.append([start, end])
    marks = []
    job = analysis.timetable.job
    # Transfers that can overlap a pass take the lower part of its row.
    is_thin = {"hop": True, "collective": True, "sync": job.overlap_sync, "gather": job.overlap_gather}
    for colour in ("forward", "backward", "optimizer", "sync", "embed", "gather", "collective", "hop"):
        middle, tall = (0.78, 0.3) if is_thin.get(colour) else (0.5, 0.86)
        path = "".join(
            f"M{start:.1f} {(stage + middle) * row:.1f}h{round(end - start - 0.5 * (end - start > 4), 2):g}"
            for stage in range(stages)
            for start, end in runs[colour, stage]
        )
        marks.append(tag("path", d=path, class_=f"marks {colour}", stroke_width=tall * row))
    steps = [span for span in analysis.timetable.critical_path if span.end > since and span.kind not in _HOPS]
    # A path with more steps than there are pixels is sampled.
    corners = [
        f"{x(max(moment, since)):.1f},{(span.stage + 0.5) * row:g}"
        for span in (*steps[: -1 : len(steps) // _WIDTH + 1], *steps[-1:])
        for moment in (span.start, span.end)
    ]
    critical = tag("polyline", points=" ".join(corners), class_="critical")
    names = [label(f"s{at}", _LEFT - 6, (at + 0.5) * row + 4, "end") for at in range(0, stages, math.ceil(13 / row))]
    axis = _time_axis(since, until, stages * row)
    return svg("Pipeline timeline", _LEFT + _WIDTH + 20, stages * row + 22, axis, marks, critical, names)


def link_rates(analysis: Analysis, groups: Sequence[Group]) -> Element:
    """For one link of each group, the traffic in its busier direction. Each pixel shows its peak."""
    timetable = analysis.timetable
    row = 46
    tall = 26
    strips = []
    for index, group in enumerate(groups):
        peaks = np.zeros(_WIDTH + 1)
        lane = 2 * timetable.job.links.index(group.example)
        for moments, rates in map(timetable.lane_rates, (lane, lane + 1)):
            pixels = (moments / timetable.iteration_seconds * _WIDTH).astype(int).tolist()
            for first, last, rate in zip(pixels, pixels[1:], rates.tolist()):
                peaks[first : last + 1] = np.maximum(peaks[first : last + 1], rate)
        circuits = analysis.circuits[group.example]
        floor = (index + 1) * row
        capacity = circuits * timetable.job.port_bytes_per_second
        heights = (floor - tall * peaks / capacity).round()
        steps = "".join(f"H{_LEFT + at}V{heights[at]:g}" for at in np.flatnonzero(np.diff(heights, prepend=floor)))
        about = f"{' ↔ '.join(group.example)} · {group.carries} · {circuits} × {capacity / circuits * 8e-9:g} Gb/s"
        strips += [
            tag("rect", x=_LEFT, y=floor - tall, width=_WIDTH, height=tall, class_="track"),
            tag("path", d=f"M{_LEFT} {floor}{steps}H{_LEFT + _WIDTH}V{floor}z", class_="rate"),
            label(about, _LEFT, floor - tall - 4, "start", class_="strong"),
            label("100%", _LEFT - 6, floor - tall + 8, "end"),
        ]
    axis = _time_axis(0.0, timetable.iteration_seconds, row * len(groups), grid=False)
    return svg("Link rates", _LEFT + _WIDTH + 20, row * len(groups) + 22, axis, strips)


def trade_off(curve: Sequence[Alternative], present: Alternative, baselines: Sequence[Alternative]) -> Element:
    """Ports against iteration time."""
    left = 64
    width = 480
    top = 16
    height = 200
    every = [*curve, present, *baselines]
    ports = _padded([each.ports for each in every], 2)
    times = _padded([each.seconds for each in every], present.seconds / 500)
    x = scale(*ports, left, width)
    y = scale(*times, top + height, -height)
    parts = [label("ports", left + width / 2, top + height + 34)]
    for tick in ticks(*times, 5):
        parts += [
            tag("path", d=f"M{left} {y(tick):.1f}h{width}", class_="grid"),
            label(duration(tick), left - 6, y(tick) + 4, "end"),
        ]
    parts += [label(f"{tick:g}", x(tick), top + height + 16) for tick in ticks(*ports, 6) if tick.is_integer()]
    line = " ".join(f"{x(each.ports):.1f},{y(each.seconds):.1f}" for each in curve)
    parts.append(tag("polyline", points=line, class_="curve"))
    for outcomes, colour, size in (([present], "present", 8), (baselines, "other", 4.5), (curve, "t0", 4)):
        for name, count, seconds, _ in outcomes:
            title = tag("title", f"{name}: {count} ports, {duration(seconds)}")
            parts.append(tag("circle", title, cx=x(count), cy=y(seconds), r=size, class_=colour))
    last = (math.inf, math.inf)
    for name, count, seconds, _ in curve:
        if math.dist(last, (x(count), y(seconds))) > 30:
            last = x(count), y(seconds)
            parts.append(label(name, last[0] + 5, last[1] - 10, "start", class_="strong"))
    return svg("Ports against iteration time", left + width + 20, top + height + 40, parts)


def _padded(values: Sequence[float], least: float) -> tuple[float, float]:
    margin = max(0.08 * (max(values) - min(values)), least)
    return min(values) - margin, max(values) + margin


def _time_axis(since: float, until: float, height: float, *, grid: bool = True) -> Iterator[Element]:
    x = scale(since, until, _LEFT, _WIDTH)
    for tick in ticks(since, until, 12):
        yield tag("path", d=f"M{x(tick):.1f} {0 if grid else height}V{height + 4}", class_="grid")
        yield label(f"{tick:.6g}s" if until >= 1 else f"{tick * 1000:.6g}ms", x(tick), height + 17)
