// The trajectory viewer: a run, a training step, a prompt and a rollout, then one denoising step at a time.

const sampleId = (run, step) => `sample-${run}-${step}`;

// Fills a select with [value, label] pairs, and keeps its choice where that is still on offer.
function offer(id, options, fallback) {
  const select = byId(id);
  const before = select.value;
  select.replaceChildren(...options.map(([value, label]) => new Option(visible(label), value)));
  select.value = options.some(([value]) => String(value) === before) ? before : fallback;
}

// The positions that hold a mask, or a draft: a token that a later step replaces.
const openAt = (rollout, step) => [...rollout.commit_step.keys()].filter((place) => rollout.commit_step[place] >= step);

// The drafts that stand when a step begins, by position.
function draftsAt(rollout, step) {
  const standing = (rollout.drafts ?? []).filter(([, , written, takenBack]) => written < step && step <= takenBack);
  return new Map(standing.map(([place, token, , takenBack]) => [place, { token, takenBack }]));
}

function meanEntropy(rollout, frame) {
  const open = openAt(rollout, frame.step);
  const values = frame.entropy.filter((value, place) => value !== null && open[place] < rollout.length);
  return values.length ? values.reduce((sum, value) => sum + value) / values.length : null;
}

class Viewer {
  constructor(runs) {
    this.runs = runs;
    this.step = null; // the denoising step on show; Infinity is the final canvas
    const options = runs.map((run, index) => [index, run.name]).filter(([index]) => this.trainingSteps(index).length);
    offer("pick-run", options, options[0][0]);
    byId("pick-run").parentElement.hidden = runs.length === 1;
    for (const id of ["pick-run", "pick-step"]) byId(id).addEventListener("change", () => this.loadSample());
    for (const id of ["pick-prompt", "pick-rollout"]) byId(id).addEventListener("change", () => this.showRollout());
    const slider = byId("slider");
    const move = (by) => this.showFrame(slider.valueAsNumber + by);
    slider.addEventListener("input", () => move(0));
    byId("back").addEventListener("click", () => move(-1));
    byId("forward").addEventListener("click", () => move(1));
    byId("viewer").addEventListener("keydown", (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
      if (!by || event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select, input, pre, .scroll")) return;
      event.preventDefault();
      move(by);
    });
  }

  trainingSteps(run) {
    return this.runs[run].sample_steps.filter((step) => byId(sampleId(run, step)));
  }

  async loadSample() {
    const run = Number(byId("pick-run").value);
    const [steps, opening] = [this.trainingSteps(run), this.runs[run].opening_step];
    offer("pick-step", steps.map((step) => [step, step]), steps.includes(opening) ? opening : steps.at(-1));
    const id = (this.wanted = sampleId(run, byId("pick-step").value));
    const sample = await unpack(id);
    if (id !== this.wanted) return; // a later choice has overtaken this one
    Object.assign(this, { run, sample });
    // One scale for the whole sample, so that shades can be compared between its rollouts.
    const frames = sample.groups.flatMap((group) => group.rollouts).flatMap((rollout) => rollout.frames);
    this.topEntropy = frames.reduce((top, frame) => Math.max(top, ...frame.entropy), 0.01);
    setText("entropy-top", `${number(this.topEntropy)} nats`);
    const differing = sample.groups.findIndex(({ rollouts }) => new Set(rollouts.map(({ reward }) => reward).filter(Number.isFinite)).size > 1);
    offer("pick-prompt", sample.groups.map((_, place) => [place, `${place + 1} of ${sample.groups.length}`]), Math.max(0, differing));
    this.showRollout();
  }

  showRollout() {
    const group = this.sample.groups[byId("pick-prompt").value];
    offer("pick-rollout", group.rollouts.map(({ reward }, place) => [place, `${place + 1}: reward ${number(reward)}`]), 0);
    const rollout = (this.rollout = group.rollouts[byId("pick-rollout").value]);
    setText("prompt", group.prompt);
    byId("picture").hidden = !group.image;
    if (group.image) byId("picture").src = `data:image/jpeg;base64,${group.image}`;
    byId("prompt").scrollTop = byId("prompt").scrollHeight; // the question follows the instructions
    setText("completion", rollout.completion);
    setText("outcome", `Completion: reward ${number(rollout.reward)}, ${counted(rollout.length, "token")}`);
    byId("thinned").hidden = rollout.frames.length === rollout.steps;
    for (const id of ["key-draft", "key-edit"]) byId(id).hidden = !rollout.drafts;
    byId("slider").max = rollout.frames.length; // one past the last frame is the final canvas
    this.drawn = [...new Set(rollout.draws.map((draw) => draw.step))].sort((a, b) => a - b);
    this.listDraws();
    this.plotEntropy();
    this.goTo(this.step ?? this.drawn[Math.floor(this.drawn.length / 2)] ?? 0);
  }

  listDraws() {
    const rows = this.drawn.map((step) => {
      const draws = this.rollout.draws.filter((draw) => draw.step === step);
      const button = element("button", "", step);
      button.setAttribute("aria-label", `Go to denoising step ${step}`);
      button.addEventListener("click", () => this.goTo(step));
      const times = draws.length > 1 ? ` ×${draws.length}` : "";
      return [element("span", "", button, times), number(draws[0].process_reward), number(draws[0].advantage)];
    });
    const content = [element("h3", "", "Drawn steps"), table(["Step", "Process reward", "Advantage"], rows)];
    byId("draws").replaceChildren(...(rows.length ? content : []));
  }

  plotEntropy() {
    const { rollout, sample } = this;
    const { pool } = this.runs[this.run];
    const line = (frames) => ({ x: frames.map((frame) => frame.step), y: frames.map((frame) => meanEntropy(rollout, frame)) });
    const drawn = line(rollout.frames.filter((frame) => this.drawn.includes(frame.step)));
    const batch = { x: [...sample.entropy_by_step.keys()], y: sample.entropy_by_step };
    const traces = [
      runTrace(pool, "batch", { ...batch, line: { width: 1, dash: "dot", color: "var(--muted)" } }),
      runTrace(pool, "this rollout", line(rollout.frames)),
      runTrace(pool, "", { ...drawn, mode: "markers", marker: { color: colour(pool), size: 8 }, hoverinfo: "skip", hovertemplate: null }),
    ];
    const layout = { ...wholeTicks(plotLayout("Denoising step", { rangemode: "tozero" }), traces), height: 170, dragmode: false };
    layout.xaxis.range = [-0.02 * rollout.steps, 1.02 * rollout.steps];
    this.figure = { traces, layout, config: { displayModeBar: false } };
  }

  goTo(step) {
    const place = this.rollout.frames.findIndex((frame) => frame.step >= step);
    this.showFrame(place < 0 ? Infinity : place);
  }

  showFrame(wanted) {
    const { rollout } = this;
    const place = Math.max(0, Math.min(wanted, rollout.frames.length));
    const frame = rollout.frames[place];
    const step = frame ? frame.step : rollout.steps;
    const position = frame ? `Denoising step ${step} (0 to ${rollout.steps - 1})` : "Final canvas";
    this.step = frame ? step : Infinity;
    byId("slider").value = place;
    byId("slider").setAttribute("aria-valuetext", position);
    setText("position", position);
    this.describe(step);
    this.paint(step, frame);
    const cursor = { type: "line", x0: step, x1: step, yref: "paper", y0: 0, y1: 1, line: { color: "var(--ink)", width: 1 } };
    draw(byId("rollout-plot"), { ...this.figure, layout: { ...this.figure.layout, shapes: [cursor] } });
  }

  describe(step) {
    const { rollout } = this;
    const open = openAt(rollout, step).filter((place) => place < rollout.length).length;
    const edits = (rollout.drafts ?? []).filter(([place, , , takenBack]) => takenBack === step && place < rollout.length).length;
    const edited = edits ? ` This step edits ${counted(edits, "token")}.` : "";
    const fallback = rollout.fallback_steps?.includes(step) ? " A fallback step: no token reached the threshold." : "";
    const shared = step < rollout.branch?.[1] ? ` Shared with rollout ${rollout.branch[0] + 1}, until they part at step ${rollout.branch[1]}.` : "";
    const draw = rollout.draws.find((candidate) => candidate.step === step);
    const scores = draw ? ` Drawn: process reward ${number(draw.process_reward)}, advantage ${number(draw.advantage)}.` : "";
    setText("step-facts", `${rollout.length - open} of ${counted(rollout.length, "token")} committed.${edited}${fallback}${shared}${scores}`);
    byId("step-facts").classList.toggle("drawn", Boolean(draw));
    byId("draws").querySelectorAll("tbody tr").forEach((row, place) => row.classList.toggle("current", this.drawn[place] === step));
  }

  paint(step, frame) {
    const { rollout } = this;
    const text = (token) => this.sample.vocabulary[token] ?? `[${token}]`;
    // A line break that is not final is a sign, or the canvas would jump about from step to step.
    const inline = (token) => text(token).replaceAll("\n", "↵") || " ";
    const [drafts, nextDrafts] = [draftsAt(rollout, step), draftsAt(rollout, step + 1)];
    let open = 0; // a frame lists only the open positions, left to right
    const tokens = rollout.tokens.map((token, place) => {
      const after = place >= rollout.length ? " after-stop" : "";
      if (rollout.commit_step[place] < step) return element("span", `token committed${after}`, text(token));
      const [prediction, entropy] = [frame?.predictions[open], frame?.entropy[open]];
      open += 1;
      const draft = drafts.get(place);
      if (draft?.takenBack > step) return element("span", `token draft${after}`, inline(draft.token));
      const written = rollout.commit_step[place] === step ? token : nextDrafts.get(place)?.token;
      if (draft) {
        const replacement = written === undefined ? "·" : inline(written);
        return element("span", `token edit committing${after}`, element("del", "", inline(draft.token)), replacement);
      }
      if ((prediction ?? null) === null) return element("span", `token blank${after}`, "·");
      const committing = written === undefined ? "" : " committing";
      const span = element("span", `token predicted${committing}${after}`, inline(written ?? prediction));
      span.style.setProperty("--heat", `${(100 * Math.max(0, entropy)) / this.topEntropy}%`);
      span.title = `Position ${place}, entropy ${entropy} nats`;
      if (committing && written !== prediction) span.title += `. The likeliest token was ${inline(prediction)}`;
      return span;
    });
    byId("canvas").replaceChildren(...tokens);
    this.follow();
  }

  // Where the canvas scrolls by itself, it keeps in view what this step writes. The page stays where it is.
  follow() {
    const canvas = byId("canvas");
    const written = [...canvas.querySelectorAll(".committing")];
    if (!written.length) return;
    const [top, bottom] = [written[0].offsetTop, written.at(-1).offsetTop + written.at(-1).offsetHeight];
    if (top >= canvas.scrollTop && bottom <= canvas.scrollTop + canvas.clientHeight) return;
    canvas.scrollTop = top - Math.max(8, (canvas.clientHeight - (bottom - top)) / 2);
  }
}
