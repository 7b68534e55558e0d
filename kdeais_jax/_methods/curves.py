"""P_F over one Parameter's range: a few stations choose the points, and many give the answer."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._estimators.interpolation import Nodes, interpolated
from .knowledge import Ground, Knowledge, Request
from .stations import Finding, Post, Station, after_serving, requests_of, served

# Below this, P_F gets a bound and no figure.
FLOOR = 1e-12
_NUM_STATIONS = 5
# An evaluation counts for the stations within this share of the range.
_RADIUS = 0.25
# Of the tolerance, the nodes' share and that of interpolating between them. They add in squares.
_NODE_SHARE, INTERPOLATION_SHARE = 0.95, 0.3
# Every piece is halved down to this share of the range, and none below the second.
_WIDEST, _NARROWEST = 1 / 16, 2**-14
_MAX_NODES = 80
# Halving a piece leaves this share of the error that its middle had. That is so at a kink, and less elsewhere.
_LEFT_BY_HALVING = 0.5
# A piece that ends in a bound is halved until its other end is within this factor of the floor.
_ABOVE_FLOOR = 10.0


class Trace(NamedTuple):
    """The answer."""

    nodes: Nodes
    stations: list[Station]
    findings: list[Finding]
    is_resolved: list[bool]  # of each piece, whether interpolating over it is as good as its ends


class Plan(NamedTuple):
    stations: list[Station]
    trace: Trace | None = None  # once every station in it is settled

    @property
    def finished(self) -> bool:
        return self.trace is not None


@dataclass(frozen=True)
class CurveQuestion:
    name: ClassVar[str] = "curve"
    cost_output: ClassVar[None] = None
    ground: Ground

    @cached_property
    def post(self) -> Post:
        return Post(self.ground, _NODE_SHARE * self.ground.config.tolerance, output=None, bound=FLOOR, radius=_RADIUS)

    def review(self, known: Knowledge, plan: Plan | None) -> Plan:
        """Once the stations are settled, the nodes between them are tried. Those that are not become stations."""
        size = self.ground.config.batch_size
        if plan is None:
            stations = [self.post.visit(known, at, None) for at in np.linspace(0, 1, _NUM_STATIONS)[:, None]]
        else:
            stations = [self.post.visit(known, old.position, old) for old in after_serving(plan.stations, size)]
        if not all(station.is_settled for station in stations):
            return Plan(stations)
        trace = self._trace(known, stations)
        if wanting := served(trace.stations, size):
            return Plan(stations + [trace.stations[k] for k in wanting])
        return Plan(stations, trace)

    def propose(self, known: Knowledge, plan: Plan) -> list[Request]:
        return requests_of([self.post] * len(plan.stations), plan.stations, known, self.ground.config.batch_size)

    def conclude(self, known: Knowledge, plan: Plan) -> Trace:
        return plan.trace or self._trace(known, plan.stations)

    def progress(self, plan: Plan) -> str:
        found = [station.running for station in plan.stations if not station.below]
        worst = max((math.expm1(min(finding.log_width, 10) / 2) for finding in found), default=math.inf)
        return f"at worst +/-{worst:.0%}" if worst < 10 else ""

    def _trace(self, known: Knowledge, stations: list[Station]) -> Trace:
        """Halve the piece that is worst interpolated, until each is well within the tolerance or its ends' error."""
        stations = sorted(stations, key=lambda station: station.position[0])
        findings, errors = [self.post.finding(station) for station in stations], [math.inf] * (len(stations) - 1)
        allowed = INTERPOLATION_SHARE * float(self.ground.config.tolerance)

        def nodes() -> Nodes:
            probabilities, lower, upper = np.array([finding[:3] for finding in findings]).T
            positions = np.array([station.position[0] for station in stations])
            return Nodes(positions, probabilities, lower, upper, errors=np.array(errors))

        def excess(piece: int) -> float:
            ends = findings[piece : piece + 2]
            if all(end.is_bound for end in ends):
                return 0.0
            if any(end.is_bound for end in ends):
                return max(end.probability for end in ends) / (_ABOVE_FLOOR * FLOOR)
            # The noise of the integrals is no reason to go on.
            return errors[piece] / max(allowed, min(end.log_width for end in ends) / 8, 0.002)

        def urgency(piece: int) -> tuple[bool, float]:
            width = stations[piece + 1].position[0] - stations[piece].position[0]
            return width > _WIDEST, np.nan_to_num(excess(piece)) * (width > _NARROWEST)

        while urgency(piece := max(range(len(errors)), key=urgency)) > (False, 1) and len(stations) < _MAX_NODES:
            ends = stations[piece : piece + 2]
            middle = (ends[0].position + ends[1].position) / 2
            station = self.post.revisit(known, middle, ends)
            finding, expected = self.post.finding(station), interpolated(nodes(), middle)[0]
            miss = abs(math.log(max(finding.probability, FLOOR) / max(expected, FLOOR)))
            place = bisect.bisect([other.position[0] for other in stations], middle[0])
            stations.insert(place, station)
            findings.insert(place, finding)
            errors[piece : piece + 1] = [_LEFT_BY_HALVING * miss] * 2
        return Trace(nodes(), stations, findings, [not excess(piece) > 1 for piece in range(len(errors))])
