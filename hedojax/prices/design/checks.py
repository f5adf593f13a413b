"""Run the checks of a design, and sort what they find by how much it matters."""

from collections.abc import Sequence

from hedojax.data.sample import Sample
from hedojax.errors import Caution, IdentificationWarning
from hedojax.prices.design import event_study, few_clusters, staggered
from hedojax.prices.design.stability import check_stability
from hedojax.prices.design.timing import Timing
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification
from hedojax.refusals import refuse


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
    elif not spec.after:  # or the base's rows are in no value
        spec.cautions += event_study.warn_of_base(spec, fits)

    if thin := few_clusters.check_enough_behind(spec, fits, refusing=not by_level):
        (spec.doubts if thin.most else spec.cautions).append(thin.text)

    timing = Timing.of(spec, sample)
    if timing is None:
        return
    if finding := staggered.find_staggered(spec, fits, sample, timing):
        spec.doubts += refuse(finding, IdentificationWarning)
    elif final and (stability := check_stability(spec, fits, sample, timing)):
        if isinstance(stability.text, Caution):
            spec.unfit.append(stability.text)
        else:
            (spec.notes if stability.tested else spec.cautions).append(stability.text)
