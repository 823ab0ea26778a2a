"""What the tests of the HTML report share."""

from collections import Counter
from html.parser import HTMLParser

from tests.cli.running import deltactl, listed, ring, state_of

COMPARISON = "Slowdown against ports"
CHARTS = {
    "Topology",
    "Ports of each block",
    "Pipeline timeline",
    "Link rates",
    "Ports against iteration time",
    COMPARISON,
}
MARKUP = '</p><b id="mine">bold & "quoted"</b><script>document.title = 1</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = Counter(), [], []
        self.feed(html)
        self.charts = {value for name, value in self.attributes if name == "aria-label"}

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


def report(*items, options=()):
    result = deltactl("report", "-", "-o", "-", *options, stdin=listed(*items))
    assert result.exit_code == 0, result.stderr
    return result.stdout


def report_with_markup():
    """A report about a job whose message looks like HTML."""
    state = state_of(*ring())
    degraded = next(each for each in state[1]["status"]["conditions"] if each["type"] == "Degraded")
    degraded.update(status="True", message=MARKUP)
    return report(*state)
