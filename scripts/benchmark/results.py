"""Samples, how they are taken, and what they are held against."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar

PLAIN, INSPACE, MPTCPIZE, HAPROXY = "plain TCP", "inspace", "mptcpize", "haproxy"
OWN_TLS, STUNNEL, SPIPED = "own TLS", "stunnel", "spiped"

# The kinds of row that are held against plain TCP's rate, and who is shown in each.
CONTENDERS = {
    "rate": (INSPACE, MPTCPIZE, HAPROXY),
    "encrypted": (INSPACE, OWN_TLS, STUNNEL, SPIPED),
}

Sample = TypeVar("Sample")


class Invalid(Exception):
    """A run did not do what its figure would claim."""


@dataclass(frozen=True)
class Effort:
    rounds: int
    quick: bool

    def scale(self, count: int) -> int:
        return max(count // 20, 1) if self.quick else count


@dataclass(frozen=True)
class Summary:
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, samples: list[float]) -> "Summary":
        """The median between its quartiles."""
        if len(samples) == 1:
            return cls(samples[0], samples[0], samples[0])
        return cls(*statistics.quantiles(samples, n=4, method="inclusive"))


@dataclass(frozen=True)
class BestPeer:
    """A target that is a multiple of the fastest peer's ratio in the same run."""

    times: float = 1


Target = float | BestPeer | None


@dataclass(frozen=True)
class Row:
    """
    A rate, encrypted or not, is held against plain TCP's, and `must` is the least ratio. A limit
    stands alone, and `must` is the most. A cost is shown beside plain TCP's, and has no target.
    """

    kind: Literal["rate", "encrypted", "limit", "cost"]
    title: str
    unit: str
    samples: dict[str, list[float]]
    must: Target = None
    aim: Target = None

    def summary(self, contender: str) -> Summary:
        return Summary.of(self.samples[contender])

    def ratio(self, contender: str) -> Summary:
        """Taken within each round, so that the machine's drift cancels."""
        pairs = zip(self.samples[contender], self.samples[PLAIN])
        return Summary.of([own / plain for own, plain in pairs])

    def best_peer(self) -> str:
        peers = [name for name in self.samples if name not in (PLAIN, INSPACE)]
        return max(peers, key=lambda name: self.ratio(name).median)

    def level(self, target: Target) -> float | None:
        if isinstance(target, BestPeer):
            return round(target.times * self.ratio(self.best_peer()).median, 2)
        return target

    def verdict(self) -> str:
        must, aim = self.level(self.must), self.level(self.aim)
        if must is None:
            return ""
        if self.kind == "limit":
            return "met" if round(self.summary(INSPACE).median, 2) <= must else "missed"
        ratio = round(self.ratio(INSPACE).median, 2)
        if ratio < must:
            return "missed"
        return "aim met" if aim is not None and ratio >= aim else "met"


def limit(title: str, unit: str, samples: list[float], most: float | None) -> Row:
    return Row("limit", title, unit, {INSPACE: samples}, most)


def interleave(trials: Mapping[str, Callable[[], Sample]], rounds: int) -> dict[str, list[Sample]]:
    """Each round runs every trial once, and a different one goes first."""
    names = list(trials)
    samples: dict[str, list[Sample]] = {name: [] for name in names}
    for turn in range(rounds):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            samples[name].append(trials[name]())
    return samples
