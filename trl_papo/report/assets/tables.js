// The settings and the evaluation results.

function duration(seconds) {
  if (seconds > 7200) return `${(seconds / 3600).toFixed(1)} h`;
  return seconds > 180 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds)} s`;
}

const runLabel = ({ name }, pool) => element("span", "", swatch(pool), name);

// A few pools stand side by side, and many one under another.
function settingsTable(pools, rows) {
  const cell = (value) => value ?? element("span", "note", "–");
  if (pools.length > Math.max(4, rows.length)) {
    return table(["", ...rows.map(({ name }) => name)], pools.map((pool, index) => [runLabel(pool, index), ...rows.map(({ values }) => cell(values[index]))]));
  }
  return table(["Setting", ...pools.map(runLabel)], rows.map(({ name, values }) => [name, ...values.map(cell)]));
}

function accuracyCell({ mean, low, high }, run) {
  const percent = (value) => (100 * value).toFixed(1);
  const [bar, whisker] = [element("div", "fill"), element("div", "whisker")];
  Object.assign(bar.style, { width: `${100 * mean}%`, background: colour(run) });
  Object.assign(whisker.style, { left: `${100 * low}%`, width: `${100 * (high - low)}%` });
  const interval = element("span", "note range", `${percent(low)}–${percent(high)}`);
  return element("div", "", element("strong", "", `${percent(mean)}%`), " ", interval, element("div", "interval", bar, whisker));
}

function rewardCell({ mean, low, high }) {
  const range = element("div", "note range", `${scoreText(low)} to ${scoreText(high)}`);
  return element("div", "", element("strong", "", scoreText(mean)), range);
}

// A result's scores by heading.
function scoreCells({ paper, verified, rewards, reward, prompt_blind_reply: reply, index }) {
  const cells = verified ? [["Paper's grader", accuracyCell(paper, index)], ["Verified grader", accuracyCell(verified, index)]] : [];
  cells.push(...Object.entries(rewards).map(([name, score]) => [name, rewardCell(score)]));
  if (reward && Object.keys(rewards).length !== 1) cells.push(["Total reward", rewardCell(reward)]);
  const [score, percent] = [verified ?? reward, Boolean(verified)];
  const sampled = Object.entries(score.sampled).filter(([name]) => name !== "pass@1"); // which is the mean
  if (sampled.some(([name]) => name !== "majority")) {
    const lines = sampled.flatMap(([name, value]) => [element("span", "note", name), element("span", "", scoreText(value, percent))]);
    cells.push(["Of several samples", element("div", "sampled", ...lines)]);
  }
  if (score.prompt_blind !== null) {
    const shown = reply === null ? [] : [element("details", "note", element("summary", "", "reply"), element("pre", "", reply))];
    cells.push(["Prompt-blind", element("div", "", element("span", "range", `≥ ${scoreText(score.prompt_blind, percent)}`), ...shown)]);
  }
  return new Map(cells);
}

// Numbers the rows, or the scorers, of a table's results where those are not known to be the same.
function numbering(results, key, noun) {
  const kinds = [...new Set(results.map((result) => result[key]))];
  return (result) => (kinds.length > 1 ? `${noun} ${kinds.indexOf(result[key]) + 1}` : "");
}

function evaluationTable(results) {
  const cells = results.map(scoreCells);
  const scores = [...new Set(cells.flatMap((own) => [...own.keys()]))];
  const marks = [(result) => result.variant, numbering(results, "rows", "row set"), numbering(results, "scored_by", "scorer")];
  const rows = results.map((result, place) => [
    element(
      "div",
      "",
      runLabel(result.run, result.index),
      element("div", "note", result.model + (result.step ? `, update ${result.step}` : "")),
      element("div", "note variant", marks.map((mark) => mark(result)).filter(Boolean).join(", ")),
      element("div", "note objection", result.objection ?? ""),
    ),
    ...scores.map((name) => cells[place].get(name) ?? ""),
    result.problems,
    number(result.mean_length),
    number(result.forward_passes),
  ]);
  return table(["Model", ...scores, "Problems", "Mean length", "Forward passes"], rows);
}

// A heading and a table for each task, split and length.
function evaluationTables(runs) {
  const results = runs.flatMap((run) => run.evaluations.map((result) => ({ ...result, run, index: run.pool })));
  results.sort((a, b) => a.task.localeCompare(b.task) || a.split.localeCompare(b.split) || a.length - b.length);
  const title = (result) => `${result.task}, ${result.split} split, length ${result.length}`;
  return [...new Set(results.map(title))].flatMap((name) => [
    element("h3", "", name),
    evaluationTable(results.filter((result) => title(result) === name)),
  ]);
}
