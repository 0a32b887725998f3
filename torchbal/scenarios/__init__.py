"""Simulators with exact posteriors and true values, and loaders of public studies."""

from torchbal.scenarios.catalog import PaperScenario, load_scenario
from torchbal.scenarios.departures import Departures
from torchbal.scenarios.proxies import Proxies
from torchbal.scenarios.scenario import Sample, Scenario
from torchbal.scenarios.simulator import Simulator
from torchbal.scenarios.wsc import load_wsc

__all__ = ["Departures", "PaperScenario", "Proxies", "Sample", "Scenario", "Simulator", "load_scenario", "load_wsc"]
