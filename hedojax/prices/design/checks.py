"""Run the checks of a design, and sort what they find by how much it matters."""

from collections.abc import Sequence

from hedojax.data.sample import Sample
from hedojax.prices.design import event_study, few_clusters, staggered
from hedojax.prices.design.stability import check_stability
from hedojax.prices.design.timing import Timing
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification


def check_design(
    spec: Specification,
    fits: Sequence[LinearRegression],
    sample: Sample,
    final: bool,
    by_level: bool,
) -> None:
    """Warn of what they find, and add it to the specification's doubts, cautions and notes.

    Unless they are ``final``, the ``fits`` are straight lines that a kernel or module starts from.
    Clusters ``by_level`` of the amenity are no design of the user's, so too few of them only warn.
    """
    if changes := event_study.changes_only(spec, fits):
        spec.doubts.append(changes.text)
        spec.refusal = changes.text if changes.periods > 1 else ""
    else:
        spec.cautions += event_study.warn_of_base(spec, fits)

    if thin := few_clusters.check_enough_behind(spec, fits, refusing=not by_level):
        (spec.doubts if thin.most else spec.cautions).append(thin.text)

    timing = Timing.of(spec, sample)
    if timing is None:
        return
    if cautions := staggered.warn_if_staggered(spec, fits, sample, timing):
        spec.cautions += cautions
    elif final and (stability := check_stability(spec, fits, sample, timing)):
        by_finding = {"moved": spec.doubts, "untested": spec.cautions, "stable": spec.notes}
        by_finding[stability.finding].append(stability.text)
