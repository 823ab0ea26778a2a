import pytest

from delta_operator.api.units import duration_text


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(11.69051446587428, "11.69s"), (1, "1.00s"), (0.99999, "1.00s"), (0.25183, "251.8ms"), (0.0006711, "0.6711ms")],
)
def test_a_duration_is_written_for_people(seconds, text):
    assert duration_text(seconds) == text
