"""The part of the page that says what the planner, lending and the ports are worth."""

from collections.abc import Callable, Iterator, Sequence
from xml.etree.ElementTree import Element

from delta_operator.report.compare import AUTO, BASELINES, SHARES, Arm, Comparison
from delta_operator.report.compare_text import by_job, headline, notes, percent, total_text, totals, troubles
from delta_operator.report.html.axes import scale, ticks
from delta_operator.report.html.markup import Child, label, legend, section, svg, tag

_COLOURS = dict(zip((AUTO, *BASELINES), ("t0", "t1", "t2", "t3"), strict=True))
_LEFT = 84
_WIDTH = 1030
_TOP = 20
_HEIGHT = 230
_FLOOR = _TOP + _HEIGHT
_BAR = 66
_GAP = 8
_LINE = 15
_LEAST_RANGE = 0.01
"""So that differences of no account do not fill the picture."""


def compare_part(comparison: Comparison) -> Iterator[Child]:
    """The plot, and all that `deltactl compare` prints."""
    yield tag("p", headline(comparison), class_="note")
    if comparison.arms:
        keys = [(colour, method.name) for method, colour in _COLOURS.items()]
        yield legend([*keys, ("t0 loan", "paler: what lending wins back")])
        yield _plot([arm for arm in comparison.arms if arm.method in _COLOURS])
    yield section(totals(comparison))
    yield tag("div", section(troubles(comparison)), class_="troubles")
    if comparison.arms:
        yield tag("h3", "Each job's slowdown, and its ports")
        yield section(by_job(comparison))
    yield tag("div", section(notes(comparison)), class_="note")


def _plot(arms: Sequence[Arm]) -> Element:
    """A group of bars for each share of the ports. They rise from the non-blocking network's time."""
    highest = max(_LEAST_RANGE, *(arm.slowdown(lending=False) or 0.0 for arm in arms))
    y = scale(0, highest, _FLOOR, -_HEIGHT)
    parts: list[Child] = [label("ports used", _LEFT - 6, _FLOOR + 2 * _LINE, "end")]
    for tick in ticks(0, highest, 5):
        parts.append(tag("path", d=f"M{_LEFT} {y(tick):.1f}h{_WIDTH}", class_="grid"))
        parts.append(label(f"+{100 * tick:,g}%" if tick else "non-blocking", _LEFT - 6, y(tick) + 4, "end"))
    for index, (divisor, share) in enumerate(SHARES.items()):
        group = [arm for arm in arms if arm.divisor == divisor]
        middle = _LEFT + (index + 0.5) * _WIDTH / len(SHARES)
        for place, arm in enumerate(group):
            parts += _bar(arm, middle + (place - (len(group) - 1) / 2) * (_BAR + _GAP), y)
        title = f"{share}: {group[0].fabric_ports:,} ports"
        parts.append(label(title, middle, _FLOOR + 3.5 * _LINE, class_="strong heading"))
    return svg("Slowdown against ports", _LEFT + _WIDTH + 10, _FLOOR + 4 * _LINE, parts)


def _bar(arm: Arm, middle: float, y: Callable[[float], float]) -> Iterator[Element]:
    yield label(arm.method.name, middle, _FLOOR + _LINE)
    alone = arm.slowdown(lending=False)
    lent = arm.slowdown(lending=True)
    if alone is None or lent is None:
        yield label("no job runs", middle, _FLOOR - 6, class_="alarm")
        return
    own_ports = arm.ports(lending=False)
    borrowed = arm.ports(lending=True) - own_ports
    yield label(f"{own_ports}+{borrowed}" if borrowed else str(own_ports), middle, _FLOOR + 2 * _LINE)

    # A total that lacks a job gets no bar: a short one would pass for a good result.
    if arm.refusals:
        count = len(arm.outcomes) + len(arm.refusals)
        yield label(f"{len(arm.refusals)} of {count}", middle, _FLOOR - 6 - _LINE, class_="alarm")
        yield label("cannot run", middle, _FLOOR - 6, class_="alarm")
        return
    top = y(max(alone, 0))
    waist = y(max(lent, 0))
    colour = _COLOURS[arm.method]
    about = f"{arm.method.name}: {percent(alone)}, and {percent(lent)} with lending"
    left = middle - _BAR / 2
    yield tag("rect", tag("title", about), x=left, y=top, width=_BAR, height=waist - top, class_=f"{colour} loan")
    yield tag("rect", tag("title", about), x=left, y=waist, width=_BAR, height=_FLOOR - waist, class_=colour)
    yield label(total_text(arm, lending=False), middle, top - 5, class_="strong")
    if percent(lent) != percent(alone) and _FLOOR - waist > _LINE:
        yield label(percent(lent), middle, waist + 12, class_="inverse")
    elif waist - top > _LINE:
        yield label(percent(lent), middle, waist - 4, class_="strong")
