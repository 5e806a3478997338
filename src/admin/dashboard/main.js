// Keeps the page in step with the balancer.

/** @import { Pool } from "./api.js" */
import { ask, describe, hasToken, poolPath, signIn, Unauthorized } from "./api.js";
import { byId, setText } from "./dom.js";
import { listen } from "./events.js";
import { followKey } from "./locate.js";
import { apply, discard, followRing, isProposed, propose } from "./preview.js";
import { showRing } from "./ring.js";
import { showTable } from "./table.js";

const REFRESH_MS = 1000;
const POOL_LIST_MS = 10_000;
/** Requests count for half as much after this long. */
const TRAFFIC_HALF_LIFE_MS = 20_000;

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const poolChoice = byId("pool", HTMLSelectElement);
const connection = byId("connection", HTMLElement);
const failure = byId("failure", HTMLElement);
const signInForm = byId("sign-in", HTMLFormElement);
const tokenInput = byId("token", HTMLInputElement);

/** @type {{pool: string, at: number, counts: Map<string, {total: number, recent: number}>}} */
let seen = { pool: "", at: 0, counts: new Map() };
let poolsListedAt = -Infinity;
let isListening = false;
let isRefreshing = false;
let isStale = false;

/** Each upstream's share of recent requests. @param {Pool} pool */
function recentTraffic({ name: pool, upstreams }) {
  const isFirst = seen.pool !== pool;
  const fading = 0.5 ** ((performance.now() - seen.at) / TRAFFIC_HALF_LIFE_MS);
  // At first there is only the whole history, which must not outweigh what comes next.
  const scale = isFirst ? Math.min(1, 1000 / upstreams.reduce((sum, it) => sum + it.requests, 1)) : 1;
  const counts = new Map(
    upstreams.map(({ name, requests }) => {
      const { total, recent } = (!isFirst && seen.counts.get(name)) || { total: 0, recent: 0 };
      return [name, { total: requests, recent: recent * fading + Math.max(0, requests - total) * scale }];
    }),
  );
  seen = { pool, at: performance.now(), counts };
  const all = [...counts.values()].reduce((sum, it) => sum + it.recent, 0) || 1;
  return new Map([...counts].map(([name, { recent }]) => [name, recent / all]));
}

async function listPools() {
  /** @type {{pools: Pool[]}} */
  const { pools } = await ask("GET", "v1/ring");
  const [names, chosen] = [pools.map((pool) => pool.name), poolChoice.value];
  if (names.join("\n") !== [...poolChoice.options].map((option) => option.value).join("\n")) {
    poolChoice.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  }
  byId("pool-choice", HTMLElement).hidden = false;
  poolsListedAt = performance.now();
}

/** Runs what the user asked for, and shows why if it is refused. @param {() => unknown} action */
async function act(action) {
  failure.hidden = true;
  try {
    await action();
  } catch (error) {
    failure.textContent = describe(error);
    failure.hidden = false;
  }
  await refresh();
}

/** @param {string} name @param {boolean} drains */
function drain(name, drains) {
  return act(() => ask(drains ? "POST" : "DELETE", poolPath(seen.pool, "upstreams", name, "drain")));
}

async function show() {
  if (performance.now() - poolsListedAt > POOL_LIST_MS) await listPools();
  /** @type {Pool} */
  const pool = await ask("GET", poolPath(poolChoice.value));
  const traffic = recentTraffic(pool);
  const keys = pool.key.join(", ") || "none";
  setText(byId("facts", HTMLElement), `key ${keys} · ${pool.layout} layout · fingerprint ${pool.fingerprint}`);
  followRing(pool);
  showTable(pool, traffic, { propose, isProposed, drain });
  showRing(pool, traffic);
  [main.hidden, signInForm.hidden] = [false, true];
  if (!isListening) listen(refresh);
  isListening = true;
  await followKey(pool);
}

/** One at a time, so that an old answer never overwrites a newer one. */
async function refresh() {
  isStale = true;
  if (isRefreshing) return;
  isRefreshing = true;
  while (isStale) {
    isStale = false;
    const [state, text] = await show().then(() => ["up", "live"], fail);
    connection.dataset.state = state;
    setText(connection, text);
  }
  isRefreshing = false;
}

/** @param {unknown} error */
function fail(error) {
  poolsListedAt = -Infinity;
  if (!(error instanceof Unauthorized)) return ["down", `not live: ${describe(error)}`];
  [main.hidden, signInForm.hidden] = [true, false];
  byId("token-refused", HTMLElement).hidden = !hasToken();
  tokenInput.focus();
  return ["", ""];
}

signInForm.addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(tokenInput.value);
  tokenInput.value = "";
  refresh();
});
poolChoice.addEventListener("change", refresh);
byId("apply", HTMLElement).addEventListener("click", () => act(apply));
byId("discard", HTMLElement).addEventListener("click", () => act(discard));
setInterval(() => signInForm.hidden && !document.hidden && refresh(), REFRESH_MS);
refresh();
