// What a report of several runs starts with: its alarms and its table. And the controls above the curves.

const FEW_ALARMS = 3;

function alarmList(runs) {
  const items = runs.flatMap((run) =>
    run.alarms.map(({ text }) => element("li", "", ...(runs.length > 1 ? [element("strong", "", runLabel(run, run.pool)), " "] : []), text)),
  );
  const [first, rest] = [items.slice(0, FEW_ALARMS), items.slice(FEW_ALARMS)];
  const summary = `${rest.length} more; ${counted(runs.filter((run) => run.alarms.length).length, "run")} of ${runs.length} raised one`;
  return [element("ul", "card", ...first), ...(rest.length ? folded(true, summary, element("ul", "card", ...rest)) : [])];
}

// An interval goes under its mean, so that the table fits a narrow screen better.
function scoreCell(text) {
  const [, mean, rest] = text.match(/^(.*?)(?:(?:,| (?=\())(.*))?$/);
  return element("div", "", element("div", "", mean), element("div", "note range", rest ?? ""));
}

function comparisonTable({ lines: [headings, ...lines], rows, notes }) {
  const named = Object.keys(rows[0].labels).length;
  const cells = (line, pool) => line.map((text, place) => (place >= named ? scoreCell(text) : place ? text : runLabel({ name: text }, pool)));
  const frame = table(headings, lines.map(cells));
  frame.id = "comparison";
  frame.querySelectorAll("tbody tr").forEach((line, pool) => line.classList.toggle("picked", rows[pool].is_picked));
  return [frame, element("ul", "note", ...notes.map((note) => element("li", "", note)))];
}

// The legend of every plot. With several pools, each has a box that hides it.
function listPools(pools) {
  const labels = pools.map((pool, index) => {
    const box = Object.assign(element("input"), { type: "checkbox", checked: pool.rank < COLOURS });
    box.style.accentColor = colour(index);
    box.addEventListener("change", () => showPool(index, box.checked));
    if (!box.checked) hiddenPools.add(String(index));
    const facts = [pool.seeds > 1 && counted(pool.seeds, "seed"), counted(pool.updates, "update"), pool.seconds >= 1 && duration(pool.seconds)];
    const text = element("span", "", element("strong", "", pool.name), element("span", "note", facts.filter(Boolean).join(", ")));
    return element("label", "", pools.length > 1 ? box : swatch(index), text);
  });
  const [first, rest] = [true, false].map((isFirst) => labels.filter((_, index) => pools[index].rank < COLOURS === isFirst));
  const more = rest.length ? folded(true, `${rest.length} more settings, hidden at first`, element("div", "legend", ...rest)) : [];
  byId("runs").append(element("div", "legend", ...first), ...more);
}

function interpolated({ x, y }, at) {
  const after = x.findIndex((value) => value >= at);
  if (after < 1) return after ? y.at(-1) : y[0];
  return y[after - 1] + ((y[after] - y[after - 1]) * (at - x[after - 1])) / (x[after] - x[after - 1]);
}

// Offers each axis that some pool's records allow. An axis gives a pool's place at an update, or null.
function listAxes(pools) {
  const longest = Math.max(...pools.map((pool) => pool.seconds));
  const [unit, seconds] = longest > 7200 ? ["Hours", 3600] : longest > 180 ? ["Minutes", 60] : ["Seconds", 1];
  const axes = [
    ["Updates", "Update", () => (update) => update],
    ["Rollouts", "Rollouts", ({ rollouts_an_update: count }) => count && ((update) => update * count)],
    ["Wall time", unit, ({ seconds: clock }) => clock && ((update) => interpolated(clock, update) / seconds)],
  ];
  const offered = axes.filter(([, , of]) => pools.some((pool) => of(pool.axes)));
  if (offered.length < 2) return;
  const choices = offered.map(([name, title, of], place) => {
    const button = Object.assign(element("input"), { type: "radio", name: "axis", checked: !place });
    button.addEventListener("change", () => showAxis(place ? { title, places: pools.map((pool) => of(pool.axes)) } : null));
    return element("label", "", button, name);
  });
  byId("axes").append("Against", ...choices);
}
