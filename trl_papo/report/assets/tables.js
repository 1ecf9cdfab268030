// The list of runs, the settings and the evaluation results.

function duration(seconds) {
  if (seconds > 7200) return `${(seconds / 3600).toFixed(1)} h`;
  return seconds > 180 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds)} s`;
}

const runLabel = (run, index) => element("span", "", swatch(index), run.name);

// The legend of every plot. With several runs, each has a box that hides it.
function listRuns(runs) {
  runs.forEach((run, index) => {
    const box = Object.assign(element("input"), { type: "checkbox", checked: true });
    box.style.accentColor = colour(index);
    box.addEventListener("change", () => showRun(index, box.checked));
    const facts = counted(run.updates, "update") + (run.seconds >= 1 ? `, ${duration(run.seconds)}` : "");
    const text = element("span", "", element("strong", "", run.name), element("span", "note", facts));
    byId("runs").append(element("label", "", runs.length > 1 ? box : swatch(index), text));
  });
}

function settingsTable(runs, rows) {
  return table(
    ["Setting", ...runs.map(runLabel)],
    rows.map(({ name, values }) => [name, ...values.map((value) => value ?? element("span", "note", "not recorded"))]),
  );
}

function scoreCell({ accuracy, low, high }, run) {
  const percent = (value) => (100 * value).toFixed(1);
  const bar = element("div");
  Object.assign(bar.style, { left: `${100 * low}%`, width: `${100 * (high - low)}%`, background: colour(run) });
  const interval = element("span", "note range", `${percent(low)}–${percent(high)}`);
  return element("div", "", element("strong", "", `${percent(accuracy)}%`), " ", interval, element("div", "interval", bar));
}

function evaluationRow(result) {
  const model = element("div", "note", result.model + (result.step === null ? "" : `, update ${result.step}`));
  return [
    element("div", "", runLabel(result.run, result.index), model),
    scoreCell(result.paper, result.index),
    scoreCell(result.verified, result.index),
    result.n,
    number(result.mean_length),
    number(result.forward_passes),
  ];
}

// A heading and a table for each set of results that can be compared: the same task, split and length.
function evaluationTables(runs) {
  const results = runs.flatMap((run, index) => run.evaluations.map((result) => ({ ...result, run, index })));
  results.sort((a, b) => a.task.localeCompare(b.task) || a.split.localeCompare(b.split) || a.length - b.length);
  const title = (result) => `${result.task}, ${result.split} split, length ${result.length}`;
  const headings = ["Model", "Paper's grader", "Verified grader", "Examples", "Mean length", "Forward passes"];
  return [...new Set(results.map(title))].flatMap((name) => [
    element("h3", "", name),
    table(headings, results.filter((result) => title(result) === name).map(evaluationRow)),
  ]);
}
