"use strict";
// Builds elements. Data reaches the page only as text nodes, never as markup.

const COLOURS = 8;
const ranks = []; // of each pool of seeds. The first few have a colour of their own
const colour = (pool) => `var(--run-${ranks[pool] % COLOURS})`;
const byId = (id) => document.getElementById(id);

// Spells out control codes and bidirectional overrides, which would be invisible or would reorder the text.
function visible(text) {
  return String(text).replace(/[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, (character) => {
    const code = character.charCodeAt(0);
    return code < 256 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u${code.toString(16)}`;
  });
}

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.map((child) => (child instanceof Node ? child : visible(child))));
  return node;
}

function setText(id, text) {
  byId(id).textContent = visible(text);
}

function number(value) {
  return value === null ? "none" : String(Number(value.toPrecision(4)));
}

function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

function swatch(pool) {
  const dot = element("span", "swatch");
  dot.style.background = colour(pool);
  return dot;
}

// A table that scrolls by itself, by keyboard too, where the page is too narrow for it.
function table(headings, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", element("span", "", cell))));
  const head = element("thead", "", row("th", headings));
  const body = element("tbody", "", ...rows.map((cells) => row("td", cells)));
  const frame = element("div", "card scroll", element("table", "", head, body));
  frame.tabIndex = 0;
  return frame;
}

// Leaves a few parts as they are, and folds many under a summary.
function folded(isLong, summary, ...parts) {
  return isLong ? [element("details", "", element("summary", "", summary), ...parts)] : parts;
}

// The JSON that the tag with this id holds, gzipped and in base64.
function unpack(id) {
  const bytes = Uint8Array.from(atob(byId(id).textContent), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}
