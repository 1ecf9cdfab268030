// Draws the panels with plotly. Each trace names its run in `legendgroup`, so that the run can be hidden.

const PLOT_CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };

// Plotly reads tags, entities and %{templates} in a label, so users' text goes in as entities.
function plotlyText(text) {
  return visible(text).replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function plotLayout(xTitle, yAxis = {}) {
  const axis = { gridcolor: "#edf0f3", zeroline: false, automargin: true, exponentformat: "e" };
  return {
    height: 230,
    margin: { l: 44, r: 20, t: 12, b: 40 },
    font: { family: "system-ui, sans-serif", size: 11, color: "#5a6673" },
    showlegend: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#dfe3e8", font: { color: "#1f2933" } },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    xaxis: { ...axis, title: { text: xTitle, standoff: 6 }, showgrid: false, linecolor: "#c3cad2", ticks: "outside" },
    yaxis: { ...axis, hoverformat: ".4~g", ...yAxis },
  };
}

function runTrace(run, label, fields) {
  return {
    mode: "lines",
    legendgroup: String(run),
    marker: { color: colour(run), size: 6 },
    hovertemplate: `%{y}  ${plotlyText(label)}<extra></extra>`,
    ...fields,
    line: { color: colour(run), width: 2, ...fields.line },
  };
}

function errorBars({ run, line, intervals }) {
  if (!intervals.some(Boolean)) return {};
  const distances = (end) => intervals.map((ends, place) => (ends ? Math.abs(ends[end] - line.y[place]) : 0));
  return { error_y: { array: distances(1), arrayminus: distances(0), color: colour(run), thickness: 1, width: 3 } };
}

// Steps are whole numbers, and plotly would put ticks between a few of them.
function wholeTicks(layout, traces) {
  if (traces.every((trace) => trace.x.at(-1) - traces[0].x[0] <= 6)) layout.xaxis.dtick = 1;
  return layout;
}

function curvePanel(panel, runs) {
  const faint = { line: { width: 1 }, opacity: runs.length > 1 ? 0.12 : 0.22, hoverinfo: "skip", hovertemplate: null };
  const raw = panel.curves.filter((curve) => curve.raw).map((curve) => runTrace(curve.run, "", { ...curve.raw, ...faint }));
  const lines = panel.curves.map((curve) => {
    const mode = curve.line.x.length < 30 ? "lines+markers" : "lines";
    const label = runs[curve.run].name + (curve.raw ? " (smoothed)" : "");
    return runTrace(curve.run, label, { ...curve.line, mode, ...errorBars(curve) });
  });
  const layout = plotLayout(panel.x_title, panel.percent ? { tickformat: ".3~%", hoverformat: ".2~%", rangemode: "nonnegative" } : {});
  return {
    title: panel.title,
    note: lines.some((trace) => trace.error_y) ? "Bars: 95% intervals." : "",
    traces: [...raw, ...lines],
    layout: panel.x_title === "Update" ? wholeTicks(layout, lines) : layout,
  };
}

// Each run's first and latest sample, or null where no run has one.
function entropyPanel(runs) {
  const traces = runs.flatMap((run, index) => {
    const samples = run.first_and_latest.filter((sample) => sample.entropy_by_step.some((value) => value !== null));
    const [first, latest] = [samples[0], samples.at(-1)];
    const profile = ({ step, entropy_by_step: y }, fields) =>
      runTrace(index, `${run.name}, update ${step}`, { x: [...y.keys()], y, ...fields });
    if (!latest) return [];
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
    note: "Solid: latest. Dotted: first. Dots: drawn steps.",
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
  await Promise.all(panels.map(({ traces, layout }, place) => Plotly.newPlot(plots[place], traces, layout, PLOT_CONFIG)));
}

function showRun(run, shown) {
  for (const plot of document.querySelectorAll(".panel .plot")) {
    const traces = [...plot.data.keys()].filter((place) => plot.data[place].legendgroup === String(run));
    if (traces.length) Plotly.restyle(plot, { visible: shown }, traces);
  }
}
