"""The warning of a late change: what changed, at which step, and the two remedies."""

import math
from statistics import NormalDist

import numpy as np

from cramtorch.estimators.stable.pace import LAST_STRETCH, Pace
from cramtorch.evaluation.headline import Headline
from cramtorch.logs.log import Log
from cramtorch.number_formats import number_format
from cramtorch.results import Estimate, LateChangeRemedy

# Above this `late_change` there is a warning. Steady learners pass it in about one run in fifty.
HIGH_LATE_CHANGE = 1.3
# A part of the change is named if it is at least this share of the whole distance.
_NOTABLE_SHARE = 0.25
# A checkpoint is firm if it is known as well as the final one would be with more rows, or if its standard error is at
# most this many times that of the best-known checkpoint.
_FIRM_FACTOR = 1.5


def find_remedy(log: Log, headline: Headline, confidence: float) -> LateChangeRemedy | None:
    """For a single run; None unless its `late_change` is high."""
    if not float(headline.late_change) > HIGH_LATE_CHANGE:
        return None
    assert headline.pace and headline.curve and headline.curve_steps is not None
    step = _step_of_change(log, headline.pace)
    # With these rows the last stretch is the final policy's alone, and the change lies before it.
    more_rows = _rounded_up(headline.pace.n_rows * LAST_STRETCH / (1 - LAST_STRETCH))
    variance, row_variance = float(headline.interval.std_error) ** 2, float(headline.row_variance)
    later_error = math.sqrt(variance * row_variance / (row_variance + more_rows * variance or 1))

    errors = headline.curve.std_error.cpu().numpy()[headline.curve_steps < step]
    place = int(np.flatnonzero(errors <= max(later_error, _FIRM_FACTOR * errors.min()))[-1])
    value, std_error, low, high = (float(part[place]) for part in vars(headline.curve).values())
    checkpoint = Estimate(value, std_error, low, high, int(headline.curve_steps[place]))
    return LateChangeRemedy(step, more_rows, NormalDist().inv_cdf((1 + confidence) / 2) * later_error, checkpoint)


def describe(pace: Pace, remedy: LateChangeRemedy) -> str:
    checkpoint, late, earlier = remedy.checkpoint, float(pace.late_distance), float(pace.earlier_distance)
    number, half_width = number_format([checkpoint.std_error]), number_format([remedy.half_width])(remedy.half_width)
    return (
        f"The policy changed late, most of all around step {remedy.policy_step + 1:,} (late_change "
        f"{float(pace.late_change):.1f}). Since step {pace.first_step + 1:,}, {_share(late)} of its decisions changed, "
        f"against {_share(earlier)} over earlier stretches as long{_parts_of_change(pace)}. Few rows have seen the "
        f"result, and the headline's interval allows for that. To narrow it to about ±{half_width}, let the final "
        f"policy act on {remedy.more_rows:,} more rows without learning. Or take the earlier policy that "
        f"load_policy(..., which={checkpoint.policy_step}) gives, which is worth {number(checkpoint.value)} "
        f"[{number(checkpoint.ci_low)}, {number(checkpoint.ci_high)}]."
    )


def _step_of_change(log: Log, pace: Pace) -> int:
    """The first step of the later part, in the split of the last stretch that best explains its distances."""
    steps = pace.first_step + np.flatnonzero(log.batch_sizes[pace.first_step :])
    rows, distances = log.batch_sizes[steps], pace.step_distances.cpu().numpy()[steps]
    if len(steps) < 2:
        # The target never acted, and so is the only policy after the stretch's first.
        return pace.first_step + 1
    rows_before = rows.cumsum()[:-1]
    excess_before = (rows * (distances - np.average(distances, weights=rows))).cumsum()[:-1]
    return int(steps[1 + (excess_before / np.sqrt(rows_before) / np.sqrt(rows.sum() - rows_before)).argmax()])


def _parts_of_change(pace: Pace) -> str:
    notable, (before, after), parts = _NOTABLE_SHARE * float(pace.late_distance), pace.exploration.tolist(), []
    if (flipped := float(pace.best_arm_changed)) >= notable:
        parts.append(f"its best arm changed on {_share(flipped)} of the contexts")
    if abs(after - before) >= notable:
        parts.append(f"its exploration {'rose' if after > before else 'fell'} from {_share(before)} to {_share(after)}")
    return f": {', and '.join(parts)}" if parts else ""


def _share(share: float) -> str:
    return f"{share:z.{int(0.0005 <= share < 0.095)}%}"


def _rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(0, math.floor(math.log10(count)) - 1)
    return unit * math.ceil(count / unit)
