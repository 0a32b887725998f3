import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.report.logs import number
from torchbal.report.text import Precision, percent, shorten_all, visible, width


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.7643, 0.12, "0.76"),
        (-1234567.8, 432.0, "−1,234,568"),
        (-0.0001, 0.1, "0.00"),
        (1e9 + 0.123, 0.1, "1,000,000,000.12"),
        (1.2345e150, 2e148, "1.234e150"),
        (-1.26e-200, 2e-200, "−1.3e−200"),
        (0.25, 0.0, "0.25"),
        (0.1, 1e-18, "0.1"),
        (0.0, 0.0, "0"),
        (float("nan"), 1.0, "–"),
    ],
)
def test_numbers_show_the_digits_that_their_error_justifies(value, error, text):
    assert Precision.of([value], [error])(value) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 10), st.integers(-250, 250))
def test_rounding_is_small_beside_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    assert abs(number(Precision.of([value], [error])(value)) - value) <= 0.051 * error


@given(st.lists(st.text(st.characters(), max_size=40), max_size=5))
def test_shortened_labels_fit_and_stay_apart(names):
    labels = shorten_all([f"{'x' * 30}{name}{'y' * 30}" for name in names] + names, 24)
    assert len(set(labels)) == len(labels)
    assert all(width(label) <= 25 for label in labels)


def test_only_control_characters_are_escaped():
    assert visible("a\n\x00\u202e\ud800") == "a\\n\\x00\\u202e\\ud800"
    assert visible("می\u200cخواهم 治療 é") == "می\u200cخواهم 治療 é"


def test_a_share_is_not_rounded_to_none_or_all():
    assert [percent(share) for share in (0, 0.001, 0.5, 0.999, 1)] == ["0%", "<1%", "50%", ">99%", "100%"]
