"""Drives the page in headless Chromium. Every test also checks for console errors and network requests."""

import dataclasses
import shutil

import pytest
from PIL import Image

from tests.report.runs import record, result, rollout, sample, write_evaluation, write_results, write_state
from tests.report.test_comparison import write_run, write_swept
from trl_papo.data.pictures import thumbnail
from trl_papo.report import write_report
from trl_papo.runs.records import RunRecorder
from trl_papo.runs.samples import GroupSample

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")

FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
MARKUP = '</script><!-- <img src=x onerror="document.title=1"> &amp; $data'
NAME = "<b>bold &lt; %{y} <br>"


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=[*FLAGS.split(), "--disable-sync"])
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    page, output = browser.new_page(), tmp_path / "report.html"
    page.set_default_timeout(120_000)
    errors, requests = [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(*runs, width=1400):
        write_report(runs, output)
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(output.as_uri())
        page.wait_for_selector("body[data-ready], #notice:not([hidden])")
        assert errors == []
        page.wait_for_selector("body[data-ready]")
        return page

    yield show
    page.close()
    assert errors == []
    assert {url.partition("#")[0] for url in requests} == {output.as_uri()}


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_runs_are_overlaid_and_can_be_hidden(show, tmp_path):
    first = record(tmp_path / "a", {"output_dir": "a", "beta": 0.04, "lora": {"r": 8}}, steps=60)
    second = record(tmp_path / "b", {"output_dir": "b", "beta": 0.04, "lora": {"r": 16}})
    write_results(second / "eval")
    page = show(first, second)
    assert texts(page, ".panel h3") == [
        "Reward",
        "Evaluation accuracy",
        "Entropy by denoising step",
        "KL to the reference policy",
    ]
    assert page.locator(".panel:has(.scatterlayer .trace)").count() == 4
    assert page.locator(".errorbar path").count() == 2
    assert texts(page, "#differences td") == ["lora.r", "8", "16"]
    assert texts(page, "#evaluation td")[1:3] == ["50.0% 40.0–60.0", "25.0% 17.0–34.0"]
    lines = page.locator(".panel").first.locator(".js-line")
    assert lines.count() == 3  # the long run's raw and smoothed curves, and the short run's
    page.locator("#runs input").first.uncheck()
    playwright.expect(lines).to_have_count(1)


def test_the_slider_and_the_keys_move_through_the_denoising(show, tmp_path):
    page = show(record(tmp_path / "run"))
    page.locator("#slider").fill("0")
    assert texts(page, "#canvas .token") == ["A", " cat", " ran", "·"]
    assert texts(page, "#canvas .committed") == [] and texts(page, "#canvas .committing") == [" cat"]
    assert "advantage" not in page.inner_text("#step-facts")

    page.locator("#slider").press("ArrowRight")
    assert texts(page, "#canvas .committed") == [" cat"] and texts(page, "#canvas .predicted") == ["The", " ran", "A"]
    assert "process reward 0.25, advantage -0.5" in page.inner_text("#step-facts")
    shades = page.eval_on_selector_all("#canvas .predicted", "all => all.map(t => t.style.getPropertyValue('--heat'))")
    assert [round(float(shade.rstrip("%"))) for shade in shades] == [17, 50, 100]

    page.locator("#canvas").press("End")
    assert page.text_content("#canvas") == "The cat sat·" and page.inner_text("#position") == "Final canvas"
    page.locator("#draws button").press("Enter")
    assert page.input_value("#slider") == "1"


@pytest.mark.journey
def test_a_step_a_prompt_and_a_rollout_can_be_chosen(show, tmp_path):
    page = show(record(tmp_path / "a"), record(tmp_path / "b", prompt="Other run"))
    page.select_option("#pick-rollout", "1")
    assert page.inner_text("#completion") == "Another at 3"
    page.select_option("#pick-step", "1")
    page.wait_for_selector("#completion:text('Another at 1')")
    page.select_option("#pick-run", "1")
    page.wait_for_selector("#prompt:text('Other run')")
    page.select_option("#pick-prompt", "1")
    assert texts(page, "#prompt, #completion") == ["Who ran?", "The dog ran"]


def test_markup_and_escape_codes_stay_text(show, tmp_path):
    run = record(tmp_path / NAME, {MARKUP: MARKUP}, prompt="\x1b[31m\u202e" + MARKUP, completion=MARKUP, word=MARKUP)
    write_results(run / "eval", task=MARKUP, model=MARKUP)
    page = show(run)
    assert page.inner_text("#completion") == MARKUP
    assert page.inner_text("#prompt") == "\\x1b[31m\\u202e" + MARKUP
    assert texts(page, "#canvas .committed") == [MARKUP]
    assert page.inner_text("#runs strong") == NAME and page.title().startswith(NAME)
    assert MARKUP in texts(page, "#settings td") and MARKUP in page.inner_text("#evaluation")
    assert page.locator("img:not(#picture), b").count() == 0
    page.locator(".panel .nsewdrag").first.hover(force=True, position={"x": 20, "y": 50})
    assert page.locator(".hoverlayer .legendtext").text_content().endswith(NAME)


def test_the_content_security_policy_allows_only_the_pages_own_scripts(show, tmp_path):
    page = show(record(tmp_path / "run"))
    policy = page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
    sources = {name: values for name, *values in map(str.split, policy.split(";"))}
    assert sources["default-src"] == ["'none'"] and "connect-src" not in sources
    assert all(source.startswith("'sha256-") for source in sources["script-src"])


def test_nothing_sticks_out_of_a_narrow_screen(show, tmp_path):
    run = record(tmp_path / ("n" * 90), {"path": "p" * 200}, completion="c" * 300, word="w" * 90)
    write_results(run / "eval", model="m" * 200)
    page = show(run, record(tmp_path / "b"), width=400)
    assert page.evaluate("document.documentElement.scrollWidth") == 400


@pytest.mark.journey
def test_a_bare_trainer_log_shows_what_it_has(show, tmp_path):
    write_state(tmp_path / "sft", [{"step": 1, "loss": 2.0}, {"step": 2, "loss": 1.0}])
    page = show(tmp_path / "sft")
    assert texts(page, "section:visible :is(h2, h3)") == [
        "Result",
        "sft",
        "Training",
        "Loss",
        "Words on this page",
    ]


@pytest.mark.journey
def test_a_run_that_has_only_started_says_so(show, tmp_path):
    RunRecorder(tmp_path / "run").start({"beta": 0.04}, 0)
    assert show(tmp_path / "run").inner_text("#notice") == "No training metrics have been logged yet."


def test_the_page_starts_with_the_score_before_and_after_and_a_bar_is_filled_to_its_score(show, tmp_path):
    folder = record(tmp_path / "run", {"model_name_or_path": "me/model", "task": "gsm8k", "algorithm": "papo"})
    page = show(folder)
    assert page.inner_text(".headline") == "There is no fair before and after." and texts(page, ".figure") == []
    assert page.inner_text(".command").startswith(f"trl-papo eval --model_name_or_path {folder} --with_start")
    write_evaluation(folder / "eval", result(0, 0.0), result(4, 0.5, blind=0.5))
    page = show(folder)
    assert texts(page, "#result :is(dd, .figure)") == ["0.0%", "→", "50.0%", "50.0%", "me/model", "gsm8k", "papo"]
    assert "does not beat" in page.inner_text(".caution")
    assert [bar.bounding_box()["width"] for bar in page.locator(".fill").all()] == [0, 0, 75, 75]


def test_each_evaluation_names_what_sets_it_apart_and_paces_are_drawn(show, tmp_path):
    run = record(tmp_path / "run")
    paced = [result(4, 0.5, decoding={"diffusion_steps": steps}, forward_passes=steps) for steps in (8, 64)]
    write_evaluation(run / "eval/gsm8k", *paced)
    sampled = result(4, 0.5, num_generations=2, scored_by="other", prompt_blind_reply=MARKUP)
    sampled["verified"] |= {"pass@1": 0.5, "pass@2": 0.75, "majority": 0.6}
    write_evaluation(run / "eval/sampled", sampled, temperature=0.7, limit=100)
    page = show(run)
    assert texts(page, ".variant") == [
        "diffusion_steps 8, scorer 1",
        "diffusion_steps 64, scorer 1",
        "num_generations 2, temperature 0.7, limit 100, in eval/sampled, scorer 2",
    ]
    assert texts(page, ".objection") == ["", "", "a trial on the first rows"]
    assert texts(page, ".sampled span") == ["pass@2", "75.0%", "majority", "60.0%"]
    assert texts(page, "#evaluation pre") == [MARKUP] and "≥ 5.0%" in page.inner_text("#evaluation tbody tr")
    assert page.locator("#passes-panels .point").count() == 2


@pytest.mark.journey
def test_the_page_and_its_plots_follow_the_theme_and_a_hidden_run_stays_hidden(show, tmp_path):
    page = show(record(tmp_path / "a"), record(tmp_path / "b"))
    page.locator("#runs input").first.uncheck()
    for scheme, card, second in [("dark", "27, 33, 40", "245, 149, 90"), ("light", "255, 255, 255", "217, 100, 30")]:
        page.emulate_media(color_scheme=scheme)
        for selector in (".verdict", ".panel .main-svg", "#rollout-plot .main-svg"):
            playwright.expect(page.locator(selector).first).to_have_css("background-color", f"rgb({card})")
        playwright.expect(page.locator(".panel").first.locator(".js-line")).to_have_css("stroke", f"rgb({second})")


@pytest.mark.journey
def test_a_narrow_screen_keeps_the_written_tokens_in_view_and_links_land_on_their_headings(show, tmp_path):
    steps = [0] * 5 + [1] * 1190 + [2] * 5
    long = {"length": 1200, "tokens": [2] * 1200, "commit_step": steps, "predictions": [[5] * 1200] * 3}
    group = GroupSample("Who?", [dataclasses.replace(rollout(), **long, entropy=[[1.0] * 1200] * 3)])
    recorder = RunRecorder(tmp_path / "run")
    recorder.start({}, 0)
    recorder.log(1, {"reward": 1, "loss": 1})
    recorder.add_sample(dataclasses.replace(sample(0), groups=[group]))
    page = show(tmp_path / "run", width=390)
    for step in "20":
        page.locator("#slider").fill(step)
        canvas, token = (page.locator(each).first.bounding_box() for each in ("#canvas", "#canvas .committing"))
        assert canvas["y"] <= token["y"] <= canvas["y"] + canvas["height"] - token["height"]
    for link in page.locator("#contents a").all():
        link.click()
        assert 0 <= page.locator(f"{link.get_attribute('href')} h2").bounding_box()["y"] < 60
    address = page.url.partition("#")[0]
    page.evaluate("history.scrollRestoration = 'manual'; location.hash = 'more'")
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.url == f"{address}#more" and 0 <= page.locator("#more h2").bounding_box()["y"] < 60


@pytest.mark.journey
def test_many_keys_of_a_users_own_share_one_card(show, tmp_path):
    write_state(tmp_path, [{"step": 1, "reward": 1, **{f"{NAME}{number}": number for number in range(9)}}])
    page = show(tmp_path)
    page.select_option("#more select", f"{NAME}7")
    assert page.eval_on_selector_all("#more .plot", "all => all.map(plot => plot.data[0].y)") == [[7]]


@pytest.mark.journey
def test_the_viewer_opens_on_the_latest_group_whose_rewards_differ(show, tmp_path):
    recorder = RunRecorder(tmp_path / "run")
    recorder.start({}, 0)
    tied, differing = (GroupSample(str(last), [rollout(), rollout(reward=last)]) for last in (1.0, 0.0))
    for step, groups in enumerate([[differing], [tied, differing], [tied]]):
        recorder.add_sample(dataclasses.replace(sample(step), groups=groups))
    page = show(tmp_path / "run")
    assert (page.input_value("#pick-step"), page.inner_text("#prompt")) == ("1", "0.0")


@pytest.mark.journey
def test_only_differences_that_matter_are_listed(show, tmp_path):
    both = {"learning_rate": 1, "logging_steps": 1, "working_directory": "a", "lora_r": None, "peft_config": None}
    own = {"learning_rate": 2, "logging_steps": 2, "working_directory": "b", "lora_r": 8, "peft_config": {"bias": "no"}}
    sft = record(tmp_path / "sft", both | {"max_length": 9})
    page = show(sft, record(tmp_path / "rl", both | own | {"algorithm": "papo", "beta": 0.1}))
    assert texts(page, "#differences td:first-child") == ["algorithm", "learning_rate", "lora_r"]


@pytest.mark.journey
def test_the_viewer_shows_a_prompts_picture(show, tmp_path):
    recorder = RunRecorder(tmp_path / "run")
    recorder.start({}, 0)
    groups = [GroupSample("What?", [rollout()], thumbnail(Image.new("RGB", (900, 450)))), GroupSample("", [rollout()])]
    recorder.add_sample(dataclasses.replace(sample(0), groups=groups))
    page = show(tmp_path / "run")
    assert page.evaluate("document.getElementById('picture').naturalWidth") == 256
    page.select_option("#pick-prompt", "1")
    assert page.locator("#picture").is_hidden()


@pytest.mark.journey
def test_the_viewer_shows_a_draft_and_the_step_that_edits_it(show, tmp_path):
    edited = dataclasses.replace(rollout(), commit_step=[2, 0, 2, 3], drafts=[[0, 4, 0, 2]])
    recorder = RunRecorder(tmp_path / "run")
    recorder.start({}, 0)
    recorder.add_sample(dataclasses.replace(sample(0), groups=[GroupSample("Who sat?", [edited])]))
    page = show(tmp_path / "run")
    assert texts(page, "#canvas .draft") == ["A"] and page.is_visible("#key-edit")
    page.click("#forward")
    assert (texts(page, "#canvas .edit"), texts(page, "#canvas del")) == (["AThe"], ["A"])
    assert "This step edits 1 token." in page.text_content("#step-facts")
    page.click("#forward")
    assert texts(page, "#canvas .committed") == ["The", " cat", " sat"]


@pytest.mark.journey
def test_the_viewer_names_fallback_steps_and_those_that_a_branch_shares(show, tmp_path):
    branched = dataclasses.replace(rollout(), fallback_steps=[1], branch=(2, 1), draws=[])
    branched.predictions = [[4] * 4 for _ in branched.predictions]  # the likeliest tokens, which were not drawn
    recorder = RunRecorder(tmp_path / "run")
    recorder.start({}, 0)
    recorder.add_sample(dataclasses.replace(sample(0), groups=[GroupSample("Who sat?", [branched])]))
    page = show(tmp_path / "run")
    assert page.text_content("#step-facts").endswith("committed. Shared with rollout 3, until they part at step 1.")
    assert "A" not in texts(page, "#canvas .committing")
    page.click("#forward")
    assert page.text_content("#step-facts").endswith("A fallback step: no token reached the threshold.")


def test_a_sweep_opens_with_its_alarms_its_table_and_one_banded_curve_for_each_setting(show, tmp_path):
    sizes = {"generation_batch_size": 8, "gradient_accumulation_steps": 1, "steps_per_generation": 1}
    for number, name in enumerate([*"abcdefgh", NAME]):
        for seed in range(2):
            values = {"algorithm": name, "seed": seed}
            write_run(
                write_swept(tmp_path / "sweep", values, number / 10 + seed / 50), values | sizes | {"num_iterations": 2}
            )
    write_swept(tmp_path / "sweep", {"algorithm": "a", "seed": 2}, failure=f"train: {MARKUP}")
    fallen = write_swept(tmp_path / "sweep", values := {"algorithm": "a", "seed": 3})
    recorder = RunRecorder(fallen)
    recorder.start(values | {"max_steps": 4, "num_generations": 2, "task": "gsm8k", "num_iterations": 2} | sizes, 0)
    for step, score in enumerate([0.1, 0.9, 0.1, 0.1, 0.1]):
        recorder.log(
            step, {"eval_accuracy": score, "eval_accuracy_low": score - 0.02, "eval_accuracy_high": score + 0.02}
        )
    page = show(tmp_path / "sweep", width=390)
    assert texts(page, "section:visible h2")[:2] == ["Alarms", "Result"] and fallen.name in page.inner_text(
        "#alarms li"
    )
    assert (
        texts(page, "#comparison .picked td")[:2] == [NAME, "2"] and page.locator("#comparison tbody tr").count() == 9
    )
    assert MARKUP in page.inner_text("#result ul") and page.locator("img:not(#picture), b").count() == 0
    assert "as the mean of 2 seeds, went from 10.0% at the start to 81.0% at update 4" in texts(page, ".headline")[0]
    assert page.evaluate("document.documentElement.scrollWidth") == 390

    def traces():
        return page.eval_on_selector(".panel .plot", "plot => plot.data.map(({x, fill}) => [Math.max(...x), fill])")

    assert traces() == [[4, "toself"]] * 8 + [[4, None]] * 8  # the worst setting is hidden at first
    page.get_by_label("Rollouts", exact=True).check()
    assert traces()[-1] == [16, None]
    page.click("#runs summary")
    page.locator("#runs details input").check()
    assert len(traces()) == 18
