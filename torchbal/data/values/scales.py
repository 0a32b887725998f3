"""The order of the words that questionnaires offer as answers."""

import re
from collections.abc import Iterable

from torchbal.data.labels import fold

# Each scale runs from low to high. Answers joined by | stand in the same place.
_SCALES = (
    "completely disagree|totally disagree, strongly disagree|disagree strongly, disagree, moderately disagree,"
    "somewhat disagree|tend to disagree, slightly disagree|disagree a little,"
    "neutral|undecided|neither|neither agree nor disagree|neither disagree nor agree,"
    "slightly agree|agree a little, somewhat agree|tend to agree, moderately agree, agree,"
    "strongly agree|agree strongly, completely agree|totally agree",
    "never, almost never|very rarely, rarely|seldom, occasionally, sometimes, fairly often, often|frequently,"
    "very often, usually|most of the time, almost always, always",
    "never, yearly, monthly, weekly, daily",
    "not at all, several days, more than half the days, nearly every day",
    "not at all, slightly|a little|a little bit, somewhat, moderately, quite a bit, very|a lot|very much, extremely",
    "none|absent, minimal, very low, low|mild, medium|moderate|mid|middle|average, high|severe,"
    "very high|very severe, extreme",
    "terrible, very poor|very bad, poor|bad, below average, fair|average|ok|neutral, above average, good, very good,"
    "excellent",
    "very dissatisfied, dissatisfied, somewhat dissatisfied, neutral|neither satisfied nor dissatisfied,"
    "somewhat satisfied, satisfied, very satisfied",
    "extremely unlikely, very unlikely, unlikely, somewhat unlikely, neutral|neither likely nor unlikely,"
    "somewhat likely, likely, very likely, extremely likely",
    "not at all important, not important|unimportant, slightly important, somewhat important, moderately important,"
    "important, very important, extremely important",
    "much worse, worse, somewhat worse, same|about the same|no change, somewhat better, better, much better",
    "very small, small, medium, large, very large",
)
_RANKS = [
    {word.strip(): rank for rank, place in enumerate(scale.split(",")) for word in place.split("|")}
    for scale in _SCALES
]


def scale_order(words: Iterable[str]) -> tuple[str, ...] | None:
    """The words from low to high, if they all belong to one known scale."""
    keys = {word: re.sub(r"[_-]", " ", fold(word)) for word in words}
    for ranks in _RANKS:
        if all(key in ranks for key in keys.values()):
            return tuple(word for _, _, word in sorted((ranks[key], key, word) for word, key in keys.items()))
    return None
