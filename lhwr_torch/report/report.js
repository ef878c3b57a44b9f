"use strict";
// Hover, keys and search on the maps. Users' text reaches the page only through textContent.

const points = JSON.parse(document.getElementById("points").textContent);
const rows = points.names.map((_, row) => row);
const REACH = 20, LISTED = 6, RINGED = 300; // pixels, and numbers of matches

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

class NodeMap {
  constructor(frame, term) {
    this.frame = frame;
    this.term = term;
    this.corners = JSON.parse(frame.dataset.corners);
    this.found = frame.appendChild(element("div"));
    this.ring = frame.appendChild(element("div", "", "ring current"));
    this.tip = frame.appendChild(element("div", "", "tip"));
    this.tip.setAttribute("role", "status");
    const estimates = points.intervals[term].map(parseFloat);
    this.ascending = [...rows].sort((a, b) => estimates[a] - estimates[b]);
    this.chosen = -1; // by search or keys; the pointer overrides it while it is on a point
    this.show(-1);
    frame.tabIndex = 0;
    for (const type of ["pointermove", "pointerdown"]) {
      frame.addEventListener(type, (event) => this.show(this.nearest(event)));
    }
    frame.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.show(this.chosen));
    frame.addEventListener("keydown", (event) => this.step(event));
  }

  // A row's place, as shares of the image from its top left.
  place(row) {
    const [left, bottom, right, top] = this.corners;
    return [left + (right - left) * points.x[row] / points.grid, bottom + (top - bottom) * points.y[row] / points.grid];
  }

  moveTo(mark, row) {
    const [x, y] = this.place(row);
    Object.assign(mark.style, { left: `${100 * x}%`, top: `${100 * y}%` });
    return mark;
  }

  nearest(event) {
    const box = this.frame.getBoundingClientRect();
    let best = -1, least = REACH;
    for (const row of rows) {
      const [x, y] = this.place(row);
      const distance = Math.hypot(box.left + x * box.width - event.clientX, box.top + y * box.height - event.clientY);
      if (distance < least) [best, least] = [row, distance];
    }
    return best;
  }

  show(row) {
    this.ring.hidden = row < 0;
    this.tip.textContent = "";
    if (row < 0) return;
    const others = rows.filter((other) => points.x[other] === points.x[row] && points.y[other] === points.y[row]).length - 1;
    const name = points.names[row] + (others ? `, and ${others} more at this point` : "");
    this.tip.textContent = `${name}\n${points.terms[this.term]}: ${points.intervals[this.term][row]}`;
    this.moveTo(this.ring, row);
    this.moveTo(this.tip, row);
    // Shifted by its own share of the width, the tip never leaves the image.
    const [x, y] = this.place(row);
    this.tip.style.transform = `translate(${-100 * x}%, ${y < 0.25 ? "14px" : "calc(-100% - 14px)"})`;
  }

  choose(row) {
    this.chosen = row;
    this.show(row);
  }

  step(event) {
    const at = this.ascending.indexOf(this.chosen), last = rows.length - 1;
    const next = { ArrowRight: at + 1, ArrowLeft: at - 1, Home: 0, End: last }[event.key];
    if (event.key === "Escape") this.choose(-1);
    if (next === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    this.choose(this.ascending[Math.max(0, Math.min(last, next))]);
  }

  mark(matches) {
    this.found.replaceChildren(...matches.slice(0, RINGED).map((row) => this.moveTo(element("div", "", "ring"), row)));
    this.choose(matches.length ? matches[0] : -1);
  }
}

const maps = [...document.querySelectorAll(".map")].map((frame, term) => new NodeMap(frame, term));

// Case, accents, and underscores for spaces do not count.
function plain(text) {
  return text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase().replace(/[_\s]+/g, " ").trim();
}

const keys = points.names.map(plain);

function matching(query) {
  // The whole name comes first, then a whole word, then the start of the name.
  const ranks = keys.map((key) => [key === query, ` ${key} `.includes(` ${query} `), key.startsWith(query), true].indexOf(true));
  return rows.filter((row) => keys[row].includes(query)).sort((a, b) => ranks[a] - ranks[b]);
}

function tableLine(row) {
  const line = element("tr"), button = element("button", points.names[row]);
  button.addEventListener("click", () => maps.forEach((map) => map.mark([row])));
  line.appendChild(element("th")).append(button);
  line.append(...points.intervals.map((texts) => element("td", texts[row])));
  return line;
}

function countInWords(count) {
  if (!count) return "No name in this page matches.";
  if (count === 1) return "1 match.";
  const ringed = maps.length && count > RINGED ? `, and the first ${RINGED} ringed` : "";
  return `${count} matches.` + (count > LISTED ? ` The first ${LISTED} are listed${ringed}.` : "");
}

document.getElementById("query").addEventListener("input", (event) => {
  const query = plain(event.target.value), matches = query ? matching(query) : [];
  document.getElementById("count").textContent = query ? countInWords(matches.length) : "";
  const table = document.getElementById("matches");
  table.hidden = !matches.length;
  table.tBodies[0].replaceChildren(...matches.slice(0, LISTED).map(tableLine));
  maps.forEach((map) => map.mark(matches));
});
document.getElementById("search").hidden = false;
