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
  const { runs, settings, ...data } = await unpack("data");
  document.title = visible(`${runs.map((run) => run.name).join(", ")} – training report`);
  listRuns(runs);
  reveal("result");
  byId("verdicts").append(...runs.map(verdictCard));

  const main = data.main_panels.map((panel) => curvePanel(panel, runs));
  const more = data.more_panels.map((panel) => curvePanel(panel, runs));
  const own = data.own_panels.map((panel) => curvePanel(panel, runs));
  if (own.length <= 4) more.push(...own.splice(0)); // more than these share one card
  const entropy = entropyPanel(runs);
  if (entropy) main.splice(3, 0, entropy);
  if (!main.length) main.push(...more.splice(0)); // a supervised run has only its loss
  byId("smoothing").hidden = ![...data.main_panels, ...data.more_panels].some((panel) => panel.curves.some((curve) => curve.raw));
  if (main.length) {
    reveal("training");
    await drawPanels(byId("main-panels"), main);
  } else {
    notify("No training metrics have been logged yet.");
  }

  const differences = settings.filter((row) => row.differs);
  if (differences.length) reveal("differences").append(settingsTable(runs, differences));
  if (runs.some((run) => run.evaluations.length)) reveal("evaluation").append(...evaluationTables(runs));
  await drawPanels(byId("passes-panels"), data.passes_panels.map((panel) => passesPanel(panel, runs)));
  await showTrajectories(runs);
  if (more.length || own.length) {
    reveal("more");
    await drawPanels(byId("more-panels"), more);
    if (own.length) await drawChoice(byId("more-panels"), own);
  }
  if (settings.length) reveal("settings").querySelector("details").append(settingsTable(runs, settings));
  reveal("words");
  // The browser looked for the address's section before it was shown.
  byId(location.hash.slice(1))?.scrollIntoView();
}

addEventListener("unhandledrejection", (event) => notify(`Part of this report could not be shown: ${event.reason}`));
showReport().then(() => (document.body.dataset.ready = "true"));
