// Draws the panels with plotly. Each trace names its pool of seeds in `legendgroup`, so that the pool can be hidden.

const PLOT_CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };

// Plotly reads tags, entities and %{templates} in a label, so users' text goes in as entities.
function plotlyText(text) {
  return visible(text).replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

const drawn = new Map(); // each plot's traces, layout and config, with colours still as CSS variables
const hiddenPools = new Set();
let otherAxis = null; // what curves are drawn against in place of updates

// Plotly cannot read a CSS variable, so it is given a copy with the present theme's colours.
function themed(value, style) {
  if (Array.isArray(value)) return typeof value[0] === "object" ? value.map((each) => themed(each, style)) : value;
  if (!value || typeof value !== "object") return value;
  const own = (key, each) => (/color$/.test(key) && each.startsWith("var(") ? style.getPropertyValue(each.slice(4, -1)).trim() : themed(each, style));
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, own(key, each)]));
}

// Moves a figure from updates to the chosen axis, and leaves out the pools that have no such axis.
function alongAxis(figure) {
  if (!otherAxis || !figure.byUpdate) return figure;
  const placed = figure.traces.filter((trace) => otherAxis.places[trace.legendgroup]);
  const traces = placed.map((trace) => ({ ...trace, x: trace.x.map(otherAxis.places[trace.legendgroup]) }));
  const xaxis = { ...figure.layout.xaxis, dtick: null, exponentformat: "SI", hoverformat: ",.4~r", title: { ...figure.layout.xaxis.title, text: otherAxis.title } };
  return { ...figure, traces, layout: { ...figure.layout, xaxis } };
}

function draw(plot, figure) {
  drawn.set(plot, figure);
  const shown = figure.traces.filter((trace) => !(plot.closest(".panel") && hiddenPools.has(trace.legendgroup)));
  const { traces, layout, config } = themed(alongAxis({ ...figure, traces: shown }), getComputedStyle(document.documentElement));
  return Plotly.react(plot, traces, { ...layout, uirevision: `${figure.title} ${otherAxis?.title}` }, { ...PLOT_CONFIG, ...config });
}

const redraw = () => drawn.forEach((figure, plot) => draw(plot, figure));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);

function plotLayout(xTitle, yAxis = {}) {
  const axis = { gridcolor: "var(--grid)", zeroline: false, automargin: true, exponentformat: "e" };
  return {
    height: 230,
    margin: { l: 44, r: 20, t: 12, b: 40 },
    font: { family: "system-ui, sans-serif", size: 11, color: "var(--muted)" },
    paper_bgcolor: "var(--card)",
    plot_bgcolor: "var(--card)",
    showlegend: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: "var(--card)", bordercolor: "var(--line)", font: { color: "var(--ink)" } },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    xaxis: { ...axis, title: { text: xTitle, standoff: 6 }, showgrid: false, linecolor: "var(--edge)", tickcolor: "var(--edge)", ticks: "outside" },
    yaxis: { ...axis, hoverformat: ".4~g", ...yAxis },
  };
}

function runTrace(pool, label, fields) {
  return {
    mode: "lines",
    legendgroup: String(pool),
    marker: { color: colour(pool), size: 6 },
    hovertemplate: `%{y}  ${plotlyText(label)}<extra></extra>`,
    ...fields,
    line: { color: colour(pool), width: 2, ...fields.line },
  };
}

function errorBars({ pool, line, intervals }) {
  if (!intervals.some(Boolean)) return {};
  const distances = (end) => intervals.map((ends, place) => (ends ? Math.abs(ends[end] - line.y[place]) : 0));
  return { error_y: { array: distances(1), arrayminus: distances(0), color: colour(pool), thickness: 1, width: 3 } };
}

// Steps are whole numbers, and plotly would put ticks between a few of them.
function wholeTicks(layout, traces) {
  if (traces.every((trace) => trace.x.at(-1) - traces[0].x[0] <= 6)) layout.xaxis.dtick = 1;
  return layout;
}

// The span from the lowest seed to the highest, as one closed shape.
function bandTrace({ pool, line: { x }, band: [low, high] }) {
  const shape = { x: [...x, ...x.toReversed()], y: [...low, ...high.toReversed()], fill: "toself", fillcolor: colour(pool) };
  return runTrace(pool, "", { ...shape, line: { width: 0 }, opacity: 0.14, hoverinfo: "skip", hovertemplate: null });
}

function curvePanel(panel, pools) {
  const faint = { line: { width: 1 }, opacity: pools.length > 1 ? 0.12 : 0.22, hoverinfo: "skip", hovertemplate: null };
  const raw = panel.curves.filter((curve) => curve.raw).map((curve) => runTrace(curve.pool, "", { ...curve.raw, ...faint }));
  const bands = panel.curves.filter((curve) => curve.band).map(bandTrace);
  const lines = panel.curves.map((curve) => {
    const mode = curve.line.x.length < (pools.length > 4 ? 2 : 30) ? "lines+markers" : "lines";
    const label = pools[curve.pool].name + (curve.is_smoothed ? " (smoothed)" : "");
    const dash = ["solid", "dash", "dot", "dashdot"][Math.floor(ranks[curve.pool] / COLOURS) % 4];
    return runTrace(curve.pool, label, { ...curve.line, mode, line: { dash }, ...(pools.length > 4 ? {} : errorBars(curve)) });
  });
  const layout = plotLayout("Update", panel.percent ? { tickformat: ".3~%", hoverformat: ".2~%", rangemode: "nonnegative", autorangeoptions: { clipmax: 1.05 } } : {});
  return {
    title: panel.title,
    note: lines.some((trace) => trace.error_y) ? "Bars: 95% intervals." : "",
    traces: [...bands, ...raw, ...lines],
    layout: wholeTicks(layout, lines),
    byUpdate: true,
  };
}

// A score against forward passes, on an axis of doublings, above the prompt-blind score.
function passesPanel(panel, pools) {
  const { title, layout } = curvePanel(panel, pools);
  const traces = panel.curves.map((curve) =>
    runTrace(curve.pool, "", {
      ...curve.line,
      ...errorBars(curve),
      mode: "lines+markers",
      text: curve.labels.map((label) => plotlyText(`${pools[curve.pool].name}: ${label}`)),
      hovertemplate: "%{y} in %{x:.4~g} passes<br>%{text}<extra></extra>",
      line: { dash: curve.is_start ? "dot" : "solid" },
      marker: { color: colour(curve.pool), size: 8, symbol: (curve.by_threshold ? "diamond" : "circle") + (curve.is_start ? "-open" : "") },
    }),
  );
  Object.assign(layout, { height: 280, hovermode: "closest" });
  Object.assign(layout.xaxis, { type: "log", dtick: null, title: { text: "Forward passes", standoff: 6 }, tickvals: Array.from({ length: 16 }, (_, power) => 2 ** power) });
  const notes = [`Bars: 95% intervals${pools.some((pool) => pool.seeds > 1) ? ", over seeds where there are several" : ""}.`];
  if (panel.curves.some((curve) => curve.is_start)) notes.push("Hollow: the start.");
  if (panel.curves.some((curve) => curve.by_threshold)) notes.push("Circles: fixed steps. Diamonds: confidence thresholds.");
  if (panel.prompt_blind !== null) {
    const passes = traces.flatMap((trace) => trace.x);
    const [x, y] = [[Math.min(...passes), Math.max(...passes)], [panel.prompt_blind, panel.prompt_blind]];
    traces.push({ x, y, mode: "lines", hoverinfo: "skip", line: { color: "var(--muted)", width: 1, dash: "dash" } });
    notes.push("Dashed grey: prompt-blind.");
  }
  return { title, note: notes.join(" "), traces, layout };
}

// The first and latest sample of each pool's first run, or null where none has one.
function entropyPanel(pools) {
  const traces = pools.flatMap((pool, index) => {
    const samples = pool.first_and_latest.filter((sample) => sample.entropy_by_step.some((value) => value !== null));
    const [first, latest] = [samples[0], samples.at(-1)];
    const profile = ({ step, entropy_by_step: y }, fields) =>
      runTrace(index, `${pool.name}, update ${step}`, { x: [...y.keys()], y, ...fields });
    if (!latest) return [];
    if (pools.length > 4) return [profile(latest, { line: { width: 1.5 } })];
    const most = Math.max(1, ...latest.draws_by_step);
    const largest = latest.draws_by_step.length > 40 ? 6 : 10;
    const size = latest.draws_by_step.map((count) => (count ? 3 + largest * Math.sqrt(count / most) : 0));
    const marker = { color: colour(index), size, opacity: 0.75, line: { width: 0 } };
    return [
      ...(first === latest ? [] : [profile(first, { line: { width: 1, dash: "dot" }, opacity: 0.6 })]),
      profile(latest, { mode: "lines+markers", marker, line: { width: 1.5 } }),
    ];
  });
  if (!traces.length) return null;
  return {
    title: "Entropy by denoising step",
    note: pools.length > 4 ? "At the latest sample." : "Solid: latest. Dotted: first. Dots: drawn steps.",
    traces,
    layout: wholeTicks(plotLayout("Denoising step", { rangemode: "tozero" }), traces),
  };
}

async function drawPanels(container, panels) {
  const plots = panels.map(({ title, note }) => {
    const plot = element("div", "plot");
    const caption = note ? [element("p", "note", note)] : [];
    container.append(element("div", "card panel", element("h3", "", title), ...caption, plot));
    return plot;
  });
  await Promise.all(panels.map((panel, place) => draw(plots[place], panel)));
}

// One card for many panels, with a menu that picks among them.
function drawChoice(container, panels) {
  const [plot, menu] = [element("div", "plot"), element("select")];
  menu.setAttribute("aria-label", "Logged key");
  menu.append(...panels.map(({ title }) => new Option(visible(title))));
  menu.addEventListener("change", () => draw(plot, panels[menu.selectedIndex]));
  container.append(element("div", "card panel", element("h3", "", "Other logged keys"), menu, plot));
  return draw(plot, panels[0]);
}

function showPool(pool, shown) {
  hiddenPools[shown ? "delete" : "add"](String(pool));
  redraw();
}

function showAxis(axis) {
  otherAxis = axis;
  redraw();
}
