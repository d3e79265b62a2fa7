"""A metric's 95% interval: Student's, widened by Poisson's limits where an event is rare."""

import math

from cosim import metrics
from cosim.compute.arrays import Array
from cosim.results.statistics import Estimate, estimate, is_rare, rare_limits, ratio


def interval_of(name: str, samples: dict[str, Array], longest_episode: int) -> Estimate:
    """Return a built-in metric's mean with its interval.

    `samples` has an array of shape (2, replications) for each metric: the totals, and the exposures
    that they were summed over. `longest_episode` is the length of an episode that does not fail.
    """
    metric, (totals, exposures) = metrics.METRICS[name], samples[name]
    found = estimate(samples[name], metric.lowest, 1 if metric.is_event else math.inf)
    if found.ci95 is None:
        return found
    if metric.of == "episode":
        return _with_rare_failures(name, found, samples, longest_episode)
    if not (metric.is_event and is_rare(totals)):
        return found
    # A violation lasts until the next delivery: on average no longer than twice the mean age.
    least, most = rare_limits(totals, exposures.sum(), 2 * ratio(samples["age"]))
    return Estimate(found.mean, (min(found.ci95[0], least), min(max(found.ci95[1], most), 1)))


def _with_rare_failures(
    name: str, found: Estimate, samples: dict[str, Array], longest: int
) -> Estimate:
    """Widen the interval of a metric of episodes, if few replications saw one end early.

    A failure can cost all but one step of an episode, and that share of its return.
    """
    (steps, episodes), (low, high) = samples["steps_survived"], found.ci95 or (0, 0)
    shortfall, mean_steps = longest * episodes - steps, ratio(samples["steps_survived"])
    if is_rare(shortfall):
        limits = rare_limits(shortfall, episodes.sum(), longest - 1)
        ends = [found.mean * max(longest - lost, 1) / mean_steps for lost in limits]
        low, high = min(low, *ends), max(high, *ends)
    return Estimate(found.mean, (low, min(high, longest) if name == "steps_survived" else high))
