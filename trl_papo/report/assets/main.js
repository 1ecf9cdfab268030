// Shows each section that the runs have something for.

function reveal(id) {
  const section = byId(id);
  section.hidden = false;
  byId("contents").append(Object.assign(element("a", "", section.querySelector("h2").textContent), { href: `#${id}` }));
  return section;
}

function notify(message) {
  setText("notice", message);
  byId("notice").hidden = false;
}

async function showTrajectories(runs) {
  const ids = runs.flatMap((run, index) => run.sample_steps.map((step) => sampleId(index, step)));
  const held = ids.filter(byId).length;
  if (!held) return;
  reveal("trajectories");
  byId("left-out").hidden = held === ids.length;
  setText("left-out", `To stay small, this page holds ${held} of the ${ids.length} stored samples. Report fewer runs to see more.`);
  await new Viewer(runs).loadSample();
}

async function showReport() {
  const { runs, pools, settings, ...data } = await unpack("data");
  ranks.push(...pools.map((pool) => pool.rank));
  const names = pools.slice(0, 3).map((pool) => pool.name).join(", ") + (pools.length > 3 ? ", …" : "");
  document.title = visible(`${names} – training report`);
  if (runs.some((run) => run.alarms.length)) reveal("alarms").append(...alarmList(runs));
  const cards = Object.assign(element("div", "panels", ...pools.map(verdictCard)), { id: "verdicts" });
  const headlines = folded(pools.length > 4, `Before and after, for each of the ${pools.length} settings`, cards);
  reveal("result").append(...(data.table ? comparisonTable(data.table) : []), ...headlines);
  listPools(pools);
  listAxes(pools);

  const main = data.main_panels.map((panel) => curvePanel(panel, pools));
  const more = data.more_panels.map((panel) => curvePanel(panel, pools));
  const own = data.own_panels.map((panel) => curvePanel(panel, pools));
  if (own.length <= 4) more.push(...own.splice(0)); // more than these share one card
  const entropy = entropyPanel(pools);
  if (entropy) main.splice(2, 0, entropy);
  if (!main.length) main.push(...more.splice(0)); // a supervised run has only its loss
  const has = (part) => [...data.main_panels, ...data.more_panels].some((panel) => panel.curves.some((curve) => curve[part]));
  const reading = [
    has("band") && "A line is the mean over seeds, and its band runs from the lowest seed to the highest.",
    has("is_smoothed") && `Long curves show a moving average${has("raw") ? " over the faint logged values" : ""}.`,
  ];
  setText("reading", [...reading.filter(Boolean), "Drag to zoom; double-click to zoom out."].join(" "));
  if (main.length) {
    reveal("training");
    await drawPanels(byId("main-panels"), main);
  } else {
    notify("No training metrics have been logged yet.");
  }

  const differences = settings.filter((row) => row.differs && !(pools.length > 4 && Object.hasOwn(data.table.rows[0].labels, row.name)));
  if (differences.length) reveal("differences").append(settingsTable(pools, differences));
  const evaluated = runs.filter((run) => run.evaluations.length).length;
  if (evaluated) reveal("evaluation").append(...folded(evaluated > 6, `The results of each of ${evaluated} runs`, ...evaluationTables(runs)));
  await drawPanels(byId("passes-panels"), data.passes_panels.map((panel) => passesPanel(panel, pools)));
  await showTrajectories(runs);
  if (more.length || own.length) {
    reveal("more");
    await drawPanels(byId("more-panels"), more);
    if (own.length) await drawChoice(byId("more-panels"), own);
  }
  if (settings.length) reveal("settings").querySelector("details").append(settingsTable(pools, settings));
  reveal("words");
  // The browser looked for the address's section before it was shown.
  byId(location.hash.slice(1))?.scrollIntoView();
}

addEventListener("unhandledrejection", (event) => notify(`Part of this report could not be shown: ${event.reason}`));
showReport().then(() => (document.body.dataset.ready = "true"));
