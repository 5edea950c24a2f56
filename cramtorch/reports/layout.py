"""The dashboard's tags, and the charts that combine them. TensorBoard sorts groups by name, hence the numbers."""

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from cramtorch.reports.events import plugin_value, summary_event

VERDICT = "1_answer/verdict"
VERDICT_TEXT = "verdict"
WEIGHTS = "1_answer/weights_signed_log10"

CHANGE = "2_stability/Q_t"
CHANGE_TIMES_T = "2_stability/Q_t_times_t"
SCALED_CHANGE = "2_stability/Q_t_times_t^(1+delta)"
BEST_ARM_CHANGED = "2_stability/best_arm_changed"

REWARD = "3_batches/mean_reward"
FLOOR = "3_batches/floor"
SMALLEST_PROPENSITY = "3_batches/smallest_propensity"
VARIANCE_SHARE = "3_batches/variance_share"

VALUE_BAND = ("4_value/cram", "4_value/cram_low", "4_value/cram_high")
FINAL_BAND = ("4_value/final", "4_value/final_low", "4_value/final_high")
TRUTH = "4_value/truth"

NEEDED_CHANGE = "5_reference/needed_Q_t"


def _lines(title: str, *tags: str) -> layout_pb2.Chart:
    return layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=map(_pattern, tags)))


def _band(title: str, *bands: tuple[str, str, str]) -> layout_pb2.Chart:
    series = [layout_pb2.MarginChartContent.Series(value=value, lower=low, upper=high) for value, low, high in bands]
    return layout_pb2.Chart(title=title, margin=layout_pb2.MarginChartContent(series=series))


def _pattern(tag: str) -> str:
    return "".join(f"\\{character}" if character in "^(+)" else character for character in tag) + "$"


def layout_event() -> Event:
    """The same for every run, since TensorBoard merges the layouts of all the runs that it shows."""
    trust = [
        _band("Final estimate (band) and truth", FINAL_BAND, (TRUTH, TRUTH, TRUTH)),
        _band("Published cram (band) and truth", VALUE_BAND, (TRUTH, TRUTH, TRUTH)),
        _lines("Q_t against the rate needed", CHANGE, NEEDED_CHANGE),
        _lines("Smallest propensity and floor", SMALLEST_PROPENSITY, FLOOR),
    ]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="Can I trust this estimate?", chart=trust)])
    return summary_event(plugin_value(metadata.CONFIG_SUMMARY_TAG, metadata.PLUGIN_NAME, layout.SerializeToString()))
