// The card at the top: what each run trained, and its score before and after.

function scoreText(value, percent) {
  return percent ? `${(100 * value).toFixed(1)}%` : String(Number(value.toPrecision(3)));
}

function pointBlock({ when, mean, low, high }, percent) {
  const range = low === null || high === null ? [] : [element("div", "note range", `${scoreText(low, percent)} to ${scoreText(high, percent)}`)];
  return element("div", "", element("div", "note", when), element("div", "figure", scoreText(mean, percent)), ...range);
}

function verdictCard(run, index) {
  const { model, task, method, change } = run.verdict;
  const facts = Object.entries({ Model: model, Task: task, Method: method }).filter(([, value]) => value);
  const list = element("dl", "", ...facts.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]));
  const card = element("div", "card verdict", element("h3", "", runLabel(run, index)), list);
  if (!change) {
    card.append(element("p", "note", "There are not yet two scores to compare."));
    return card;
  }
  const [before, after] = [change.before, change.after].map((point) => pointBlock(point, change.percent));
  card.append(element("h3", "", change.measure), element("div", "change", before, element("div", "figure arrow", "→"), after));
  if (change.after.low !== null) card.append(element("p", "note", "With 95% intervals."));
  return card;
}
