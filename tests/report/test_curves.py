from trl_papo.report.curves import MAX_POINTS, Line, axes, main_panels, more_panels, moving_average, own_panels
from trl_papo.report.runs import LogLine, Run


def run(key, values):
    return Run("run", log=[LogLine(step, None, {key: value}) for step, value in enumerate(values)])


def test_only_logged_metrics_get_a_panel():
    runs = [[run("reward", [1, 2])], [run("rewards/format/mean", [1])]]
    assert [panel.title for panel in main_panels(runs)] == ["Reward"]
    assert [(panel.title, panel.curves[0].pool) for panel in more_panels(runs)] == [("Reward: format", 1)]


def test_a_short_curve_is_drawn_as_logged_and_the_later_line_of_a_step_counts():
    short = run("kl", [1, 2, 3])
    short.log.append(LogLine(0, None, {"kl": 9}))
    (curve,) = main_panels([[short]])[0].curves
    assert curve.line == Line([0, 1, 2], [9, 2, 3]) and curve.raw is None


def test_a_long_curve_is_smoothed_and_thinned_but_keeps_its_spike():
    values = [float(step % 2) for step in range(8000)]
    values[1237] = 1e30
    (curve,) = main_panels([[run("kl", values)]])[0].curves
    assert len(curve.raw.x) <= MAX_POINTS and curve.raw.y[curve.raw.x.index(1237)] == 1e30
    assert curve.line.x[-1] == 7999 and all(0.49 < value < 0.51 for value in curve.line.y[-500:])


def test_the_moving_average_is_centred():
    assert moving_average([0, 3, 6, 9], [0, 1, 2, 3], radius=1) == [1.5, 3, 6, 7.5]


def test_seeds_are_one_curve_with_a_band_as_far_as_all_have_got():
    (curve,) = main_panels([[run("reward", values) for values in ([0, 3, 9], [3, 3], [0, 6, 9])]])[0].curves
    assert (curve.line, curve.band) == (Line([0, 1], [1, 4]), ([0, 3], [3, 6]))


def test_updates_are_turned_into_rollouts_and_into_the_seeds_mean_time():
    sizes = {"generation_batch_size": 96, "gradient_accumulation_steps": 2, "steps_per_generation": 2}
    logs = [[LogLine(12, seconds, {}), LogLine(12, 999, {"eval_reward": 1})] for seconds in (10, 30)]
    found = axes([Run("run", sizes | {"num_iterations": 12}, log) for log in logs])
    assert (12 * found.rollouts_an_update, found.seconds) == (96, Line([0, 12], [0, 20]))
    assert vars(axes([run("loss", [1, 2])])) == {"rollouts_an_update": None, "seconds": None}


def test_a_users_own_keys_get_panels_and_the_libraries_counters_do_not():
    minor = ["epoch", "num_tokens", "completions/max_length", "eval_entropy", "eval_runtime", "train_loss"]
    runs = [[run(key, [1])] for key in ("eval_baseline", "mine/baseline", "value_loss", "cache_gap", *minor)]
    assert [panel.title for panel in own_panels(runs)] == ["mine/baseline", "eval_baseline"]
    assert [panel.title for panel in more_panels(runs)] == ["Loss of the value model", "Cache gap, nats a token"]
