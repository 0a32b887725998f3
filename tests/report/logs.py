"""Small fitted logs, and a reader of the page."""

import warnings
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import torch

from torchbal import LoggedData, PolicyEvaluator, TorchbalWarning
from torchbal.latent import Draws, FactorModel, Training

MARKUP = "<script>alert(1)</script>"
AWKWARD = (MARKUP, "_$\\bad{$ & $x^2$", "治療\x1b[31m\u202e")
ROLES = {"treatment": "arm", "outcome": "sales", "proxies": "x*"}


def simulate(rows=300, effects=(0, 1, 0), labels="abc"):
    """The confounder lowers the outcome, and leads to the second arm."""
    random = np.random.default_rng(0)
    z = random.normal(size=rows)
    arm = (np.outer(z, np.arange(len(effects)) == 1) + random.gumbel(size=(rows, len(effects)))).argmax(1)
    frame = pd.DataFrame({f"x{j}": z + 0.6 * random.normal(size=rows) for j in range(4)})
    frame["arm"] = [labels[each] for each in arm]
    frame["sales"] = np.array(effects)[arm] - 3 * z + 0.3 * random.normal(size=rows)
    return frame, z


def with_known_confounder(frame, z):
    return PolicyEvaluator(latent=Draws(torch.tensor(z)[:, None, None])).fit(LoggedData.from_frame(frame, **ROLES))


@cache
def known():
    return with_known_confounder(*simulate())


@cache
def awkward():
    """A learned model in which every name is awkward."""
    frame, _ = simulate(labels=AWKWARD)
    proxies = [f"{AWKWARD[j % 3]}{j}" for j in range(4)]
    frame.columns = [*proxies, f"t{MARKUP}", "$\\y{$"]
    frame["_$\\c{$"] = np.arange(len(frame)) % 7 / 3
    data = LoggedData.from_frame(
        frame, treatment=f"t{MARKUP}", outcome="$\\y{$", proxies={"_$\\z{$": proxies}, covariates=["_$\\c{$"]
    )
    return PolicyEvaluator(latent=FactorModel(), training=Training(method="variational", max_epochs=1)).fit(data)


def evaluate(evaluator, policies=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchbalWarning)
        return evaluator.evaluate_all(policies or {label: label for label in evaluator.schema.treatments})


class Page(HTMLParser):
    """The tags of a page, and by section its text and the cells of its tables."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self._text, self._section, self._in_cell = [], {}, {}, None, False
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag in ("header", "section"):
            self._section = dict(attrs).get("id", f"unnamed {len(self.tags)}")
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif tag in ("td", "th"):
            self.rows[self._section][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        if self._section:
            self._text[self._section] = self._text.get(self._section, "") + data
        if self._in_cell:
            self.rows[self._section][-1][-1] += data

    @property
    def text(self):
        return {section: " ".join(text.split()) for section, text in self._text.items()}


def number(cell):
    return float(cell.replace("−", "-").replace(",", ""))
