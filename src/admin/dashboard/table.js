// The upstreams. Rows are updated in place, so that focus and typing survive a refresh.

/** @import { Pool, Upstream } from "./api.js" */
import { byId, colour, html, percent, setText, tag } from "./dom.js";

/**
 * @typedef {object} Actions
 * @property {(name: string, weight: ?number) => void} propose `null` withdraws a proposal.
 * @property {(name: string) => boolean} isProposed
 * @property {(name: string, drains: boolean) => void} drain
 */

const FILTER_FROM = 10;

const body = byId("upstreams", HTMLElement);
const filter = byId("filter", HTMLInputElement);
const summary = byId("summary", HTMLElement);

/** @type {Map<string, Row>} */
let rows = new Map();

class Meter {
  bar = html("div", "bar");
  figure = html("span", "number");

  /** @param {string} label @param {string} name */
  constructor(label, name) {
    this.bar.classList.add(label);
    this.bar.style.background = colour(name);
    this.parts = [html("span", "quiet", label), this.bar, this.figure];
  }

  /** @param {number} share @param {number} largest */
  show(share, largest) {
    this.bar.style.width = `${(100 * share) / largest}%`;
    setText(this.figure, percent(share));
  }
}

class Row {
  address = html("small", "");
  state = html("span", "state");
  cause = html("small", "");
  weight = html("input", "");
  inFlight = html("td", "number");
  errors = html("td", "number");
  button = html("button", "");

  /** @param {Upstream} upstream @param {Actions} actions */
  constructor(upstream, actions) {
    const { name } = upstream;
    this.upstream = upstream;
    this.actions = actions;
    this.ring = new Meter("ring", name);
    this.traffic = new Meter("traffic", name);
    Object.assign(this.weight, { type: "number", min: 0, max: 10000, step: "any", required: true });
    this.weight.ariaLabel = `Weight of ${name}`;
    this.weight.addEventListener("input", () => {
      const weight = this.weight.valueAsNumber;
      actions.propose(name, weight === this.upstream.weight ? null : weight);
      this.weight.classList.toggle("changed", actions.isProposed(name));
    });
    this.button.addEventListener("click", () => actions.drain(name, !this.isDrained()));
    const heading = html("th", "", tag(name), this.address);
    heading.scope = "row";
    const bars = html("div", "bars", ...this.ring.parts, ...this.traffic.parts);
    const cells = [[this.state, this.cause], [this.weight], [bars]].map((parts) => html("td", "", ...parts));
    this.element = html("tr", "", heading, ...cells, this.inFlight, this.errors, html("td", "", this.button));
  }

  isDrained() {
    return this.upstream.state.startsWith("drain");
  }

  /** @param {Upstream} upstream @param {number} traffic @param {number} largest */
  show(upstream, traffic, largest) {
    const { name, state, last_check: check } = upstream;
    const isTyping = document.activeElement === this.weight && this.weight.valueAsNumber === upstream.weight;
    this.upstream = upstream;
    setText(this.address, upstream.address + (upstream.backup ? ", backup" : ""));
    setText(this.state, state);
    this.state.dataset.state = state;
    setText(this.cause, upstream.ejected ? "ejected for failing requests" : check?.passed === false ? check.detail : "");
    this.weight.classList.toggle("changed", this.actions.isProposed(name));
    if (!this.actions.isProposed(name) && !isTyping) this.weight.value = `${upstream.weight}`;
    this.ring.show(upstream.share, largest);
    this.traffic.show(traffic, largest);
    setText(this.inFlight, upstream.in_flight.toLocaleString("en"));
    setText(this.errors, upstream.errors.toLocaleString("en"));
    setText(this.button, this.isDrained() ? "Undrain" : "Drain");
    this.button.ariaLabel = `${this.button.textContent} ${name}`;
  }
}

function applyFilter() {
  const wanted = filter.hidden ? "" : filter.value.trim().toLowerCase();
  for (const { upstream, element } of rows.values()) {
    element.hidden = ![upstream.name, upstream.address, upstream.state].some((it) => it.toLowerCase().includes(wanted));
  }
}

filter.addEventListener("input", applyFilter);

/** @param {Pool} pool @param {Map<string, number>} traffic @param {Actions} actions */
export function showTable(pool, traffic, actions) {
  const largest = Math.max(1e-9, ...pool.upstreams.map((it) => it.share), ...traffic.values());
  rows = new Map(pool.upstreams.map((it) => [it.name, rows.get(it.name) ?? new Row(it, actions)]));
  /** @type {Map<string, number>} */
  const states = new Map();
  pool.upstreams.forEach((upstream, position) => {
    const row = /** @type {Row} */ (rows.get(upstream.name));
    row.show(upstream, traffic.get(upstream.name) ?? 0, largest);
    if (body.children[position] !== row.element) body.insertBefore(row.element, body.children[position] ?? null);
    states.set(upstream.state, (states.get(upstream.state) ?? 0) + 1);
  });
  while (body.children.length > rows.size) body.lastElementChild?.remove();
  setText(summary, [...states].map(([state, count]) => `${count} ${state}`).join(", ") || "none");
  filter.hidden = rows.size < FILTER_FROM;
  applyFilter();
}
