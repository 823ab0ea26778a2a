"""The HTML report, as Debian's Chromium draws it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.cli.reports import CHARTS, COMPARISON, MARKUP, report, report_with_markup
from tests.cli.running import deltactl, listed, ring

WIDTH = 1200
# The page allows no script, so one in a frame around it does the measuring.
FRAME = """<meta charset="utf-8"><iframe src="page.html" width="WIDTH"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, style = (element) => frames[0].getComputedStyle(element), sizes = {};
  for (const chart of page.querySelectorAll("svg")) sizes[chart.ariaLabel] = chart.getBBox().width;
  const plot = page.querySelector("svg[aria-label='COMPARISON']");
  const drawn = (name) => [...plot.querySelectorAll(name)].map((element) => ({
    ...element.getBoundingClientRect().toJSON(), text: element.textContent, fill: style(element).fill,
  }));
  document.querySelector("pre").textContent = JSON.stringify({
    sizes,
    width: page.documentElement.scrollWidth,
    path: style(page.querySelector(".critical")).stroke,
    troubles: page.querySelector(".troubles").innerText,
    bars: drawn("rect:not(.loan)"),
    savings: drawn("rect.loan"),
    labels: drawn("text"),
  });
};</script>""".replace("WIDTH", str(WIDTH)).replace("COMPARISON", COMPARISON)


def seen_in_chromium(page, folder):
    """The browser runs in a network namespace of its own, with no interface up, so nothing can leave it."""
    assert shutil.which("chromium"), "Chromium is missing: apt-get install chromium"
    (folder / "page.html").write_text(page, encoding="utf-8")
    (folder / "frame.html").write_text(FRAME, encoding="utf-8")
    offline = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files", "--dump-dom"]
    command = [*offline, "chromium", *flags, f"--user-data-dir={folder / 'profile'}", (folder / "frame.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
    measured = re.search(r"<pre>(.+)</pre>", done.stdout)
    assert measured, done.stderr
    return json.loads(html.unescape(measured[1]))


def overlap(one, other):
    across = one["left"] < other["right"] and other["left"] < one["right"]
    return across and one["top"] < other["bottom"] and other["top"] < one["bottom"]


def test_a_browser_renders_it(tmp_path):
    seen = seen_in_chromium(report_with_markup(), tmp_path)
    assert seen["sizes"].keys() == CHARTS
    assert min(seen["sizes"].values()) > 300
    assert seen["width"] <= WIDTH
    assert seen["path"] == "rgb(209, 25, 62)"
    assert MARKUP in seen["troubles"]


def test_the_comparison_s_bars_are_as_tall_as_its_figures(tmp_path):
    half_idle = ring(
        fabric={
            f"spec.blocks.{index}.{field}": count for index in range(6) for field, count in (("gpus", 8), ("ports", 24))
        }
    )
    result = deltactl("compare", "-", "-o", "json", stdin=listed(*half_idle))
    arms = json.loads(result.stdout)["fabrics"][0]["arms"]
    alone = [arm["guaranteed"]["slowdown"] for arm in arms]
    lent = [arm["withLending"]["slowdown"] for arm in arms]
    assert lent != alone

    seen = seen_in_chromium(report(*half_idle, options=["--compare"]), tmp_path)
    heights = [bar["height"] + saving["height"] for bar, saving in zip(seen["bars"], seen["savings"], strict=True)]
    assert max(heights) > 150
    pixels = max(heights) / max(alone)
    assert heights == pytest.approx([pixels * each for each in alone], abs=0.5)
    assert [bar["height"] for bar in seen["bars"]] == pytest.approx([pixels * each for each in lent], abs=0.5)
    assert len({bar["fill"] for bar in seen["bars"]}) == 4

    labels = seen["labels"]
    assert {f"{each:+.2%}" for each in alone} <= {label["text"] for label in labels}
    assert all(label["left"] >= 0 and label["right"] <= WIDTH and label["width"] for label in labels)
    for index, label in enumerate(labels):
        assert not any(overlap(label, other) for other in labels[:index]), label
