from trl_papo.report.curves import MAX_POINTS, Line, main_panels, more_panels, moving_average, own_panels
from trl_papo.report.runs import LogLine, Run


def run(key, values):
    return Run("run", log=[LogLine(step, None, {key: value}) for step, value in enumerate(values)])


def test_only_logged_metrics_get_a_panel():
    runs = [run("reward", [1, 2]), run("rewards/format/mean", [1])]
    assert [panel.title for panel in main_panels(runs)] == ["Reward"]
    assert [(panel.title, panel.curves[0].run) for panel in more_panels(runs)] == [("Reward: format", 1)]


def test_a_short_curve_is_drawn_as_logged_and_the_later_line_of_a_step_counts():
    short = run("kl", [1, 2, 3])
    short.log.append(LogLine(0, None, {"kl": 9}))
    (curve,) = main_panels([short])[0].curves
    assert curve.line == Line([0, 1, 2], [9, 2, 3]) and curve.raw is None


def test_a_long_curve_is_smoothed_and_thinned_but_keeps_its_spike():
    values = [float(step % 2) for step in range(8000)]
    values[1237] = 1e30
    (curve,) = main_panels([run("kl", values)])[0].curves
    assert len(curve.raw.x) <= MAX_POINTS and curve.raw.y[curve.raw.x.index(1237)] == 1e30
    assert curve.line.x[-1] == 7999 and all(0.49 < value < 0.51 for value in curve.line.y[-500:])


def test_the_moving_average_is_centred():
    assert moving_average([0, 3, 6, 9], [0, 1, 2, 3], radius=1) == [1.5, 3, 6, 7.5]


def test_wall_time_is_shown_in_a_unit_that_suits_the_longest_run():
    runs = [Run("run", log=[LogLine(1, seconds, {"reward": 1})]) for seconds in (1800, 36_000)]
    panel = main_panels(runs)[1]
    assert panel.x_title == "Hours" and [curve.line.x for curve in panel.curves] == [[0.5], [10]]


def test_a_users_own_keys_get_panels_and_the_libraries_counters_do_not():
    minor = ["epoch", "num_tokens", "completions/max_length", "eval_entropy", "eval_runtime", "train_loss"]
    runs = [run(key, [1]) for key in ("eval_baseline", "mine/baseline", "value_loss", "cache_gap", *minor)]
    assert [panel.title for panel in own_panels(runs)] == ["mine/baseline", "eval_baseline"]
    assert [panel.title for panel in more_panels(runs)] == ["Loss of the value model", "Cache gap, nats a token"]
