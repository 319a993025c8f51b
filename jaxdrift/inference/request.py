"""What a call of `permutation_test` asks to compute, and the job that does it under one design."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core.parameters import check_choice, is_traced
from jaxdrift._core.randomness import Seed
from jaxdrift.inference.arrangements import NULL, PILOT, Blocks, Design
from jaxdrift.inference.exchange import EveryWay, Exchange
from jaxdrift.inference.sequential import TAILS, Plan
from jaxdrift.inference.windows import chunk_size
from jaxdrift.twosample.combined import PILOTS, Combined, combined_statistics, part_names
from jaxdrift.twosample.estimator import Estimator, traits_of
from jaxdrift.twosample.kernels import split_statistics
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.statistic import OwnStatistic

MOST_SIZES = 1000  # of the first side; each compiles a user's statistic once more


class Job(NamedTuple):
    estimator: Estimator
    design: Design
    plan: Plan
    split: int

    @property
    def kernel(self) -> Callable[..., Any]:
        return combined_statistics if isinstance(self.estimator, Combined) else split_statistics

    def extra(self, arrangements: Callable[[int, int], Any]) -> Any:
        """The kernel's last argument."""
        split = np.int32(self.split)
        return (split, arrangements(PILOTS, PILOT)[1:]) if isinstance(self.estimator, Combined) else split


@dataclasses.dataclass(frozen=True)
class Request:
    estimator: Estimator
    plan: Plan
    flat: bool = False  # whether the samples came as (rows,)
    seed: Seed = 0

    @property
    def parts(self) -> list[str]:
        return part_names(self.estimator) if isinstance(self.estimator, Combined) else []

    def job(self, design: Blocks | Exchange, rows: int, split: int) -> Job:
        job = Job(self.estimator, design, self.plan, split)
        exchange = self._countable(design, rows, split)
        ways = exchange.ways(self.plan.permutations) if exchange else None
        if exchange and ways:
            job = job._replace(
                design=EveryWay(exchange),
                plan=self.plan._replace(permutations=ways, stop_after=None, exact=True),
            )
        if not isinstance(self.estimator, OwnStatistic):
            return job
        sizes = (split,)
        if isinstance(design, Exchange) and not design.keeps_sizes:
            sizes = self._sizes(job, rows)
            job = job._replace(plan=job.plan._replace(foreseen=True))
        return job._replace(estimator=dataclasses.replace(self.estimator, sizes=sizes, flat=self.flat))

    def _countable(self, design: Blocks | Exchange, rows: int, split: int) -> Exchange | None:
        """The design as ways to deal rows to the sides, if a test may take each of those once."""
        if traits_of(self.estimator).uses_order:  # it would see only one of the orders of each deal
            return None
        if isinstance(design, Exchange):
            return design
        # A plain test of one estimator always draws, so that a seed keeps giving the p-value that it was released with.
        if design.free and isinstance(self.estimator, OwnStatistic | Combined):
            return Exchange(np.arange(rows), np.zeros(rows, int), split)
        return None

    def _sizes(self, job: Job, rows: int) -> Any:
        """Every size that the first side will take."""
        if is_traced(self.seed) and not job.plan.exact:
            raise ValueError("statistic with groups of different sizes needs a seed that is not traced")
        seed = 0 if job.plan.exact else self.seed
        chunk = chunk_size(self.estimator, rows, job.plan.permutations, job.plan.stop_after)
        sizes = {job.split}
        for number in range(-(-job.plan.permutations // (chunk or 1))):
            sizes.update((job.design.on_host(seed, (NULL, number), chunk) < job.split).sum(axis=1).tolist())
            if len(sizes) > MOST_SIZES:
                raise ValueError(
                    f"these groups give the sides over {MOST_SIZES:,} different sizes, and statistic is compiled for "
                    "each: take fewer permutations, give each group one row of totals, or use an estimator"
                )
        return tuple(sorted(sizes))


def checked_request(
    estimator: Estimator | None, statistic: Any, alternative: str | None, plan: Plan
) -> Request:
    if alternative is not None:
        check_choice("alternative", alternative, TAILS)
    if statistic is None:
        if alternative not in (None, "greater"):
            raise ValueError(
                f"alternative={alternative!r} needs a statistic: an estimator's distance has no direction"
            )
        if estimator is not None and not isinstance(estimator, Estimator):
            hint = (
                "; give a function as statistic="
                if callable(estimator) and not isinstance(estimator, type)
                else ""
            )
            raise ValueError(
                f"estimator={estimator!r} is not allowed: it must be an Estimator, such as MMD(){hint}"
            )
        return Request(MMD() if estimator is None else estimator, plan)
    if estimator is not None:
        raise ValueError("estimator and statistic are not allowed together: give one")
    if not callable(statistic):
        raise ValueError(
            f"statistic={statistic!r} is not allowed: it must be a function of the two samples, such as "
            "lambda a, b: a.mean() - b.mean(). An estimator goes in as estimator="
        )
    return Request(OwnStatistic(statistic), plan._replace(alternative=alternative or "two-sided"))
