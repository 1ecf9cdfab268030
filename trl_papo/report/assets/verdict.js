// The card at the top: what each run, or pool of seeds, trained, and its score before and after.

function scoreText(value, percent) {
  return percent ? `${(100 * value).toFixed(1)}%` : String(Number(value.toPrecision(3)));
}

function pointBlock({ when, mean, low, high }, percent) {
  const range = low === null || high === null ? [] : [element("div", "note range", `${scoreText(low, percent)} to ${scoreText(high, percent)}`)];
  return element("div", "", element("div", "note", when), element("div", "figure", scoreText(mean, percent)), ...range);
}

function figures({ before, after, prompt_blind: blind, percent }) {
  const row = element("div", "change", pointBlock(before, percent), element("div", "figure arrow", "→"), pointBlock(after, percent));
  if (blind !== null) {
    const parts = [element("div", "note", "prompt-blind"), element("div", "figure", scoreText(blind, percent)), element("div", "note", "at least")];
    row.append(element("div", "blind", ...parts));
  }
  return row;
}

function verdictCard(pool, index) {
  const heading = element("h3", "", runLabel(pool, index));
  if (!pool.verdict) return element("div", "card verdict", heading, element("p", "headline", "No run has ended."));
  const { model, task, method, change, headline, cautions, remedy } = pool.verdict;
  const facts = Object.entries({ Model: model, Task: task, Method: method }).filter(([, value]) => value);
  const list = element("dl", "", ...facts.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]));
  const card = element("div", "card verdict", heading, element("p", "headline", headline));
  if (change) card.append(figures(change));
  card.append(...cautions.map((text) => element("p", change ? "caution" : "reason", text)));
  if (change) card.append(element("p", "note", change.source + (change.after.low === null ? "" : ` Ranges are 95% intervals${pool.seeds > 1 ? " over seeds" : ""}.`)));
  if (remedy) card.append(element("p", "note", remedy.advice));
  if (remedy?.command) card.append(element("pre", "command", remedy.command));
  card.append(list);
  return card;
}
