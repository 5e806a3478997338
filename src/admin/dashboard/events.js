// The live log. It reads the stream with fetch, since EventSource cannot send a token.

import { request } from "./api.js";
import { byId, html, percent } from "./dom.js";

/** @typedef {{pool: string, upstream: string, state: string, reason: string, moved: number, missed: number}} Data */

const KEPT = 100;
const RECONNECT_MS = 2000;

const list = byId("events", HTMLElement);

/** @param {string} kind @param {Data} data */
function sentence(kind, data) {
  if (kind === "lagged") return `${data.missed} events were missed`;
  if (kind === "ring") return `${data.pool}: the ring changed, and ${percent(data.moved)} of keys moved`;
  return `${data.pool}: ${data.upstream} is ${data.state}${kind === "health" ? ` (${data.reason})` : ""}`;
}

/** @param {() => void} onEvent */
async function read(onEvent) {
  const { body } = await request("GET", "v1/events");
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let part = await reader?.read(); part?.value; part = await reader?.read()) {
    const blocks = (pending + part.value).split("\n\n");
    pending = blocks.pop() ?? "";
    for (const block of blocks) {
      const [, kind, data] = /^event: (\w+)\ndata: (.*)$/s.exec(block) ?? [];
      if (!kind) continue;
      list.prepend(html("li", "", html("time", "", new Date().toLocaleTimeString()), sentence(kind, JSON.parse(data))));
      list.children[KEPT]?.remove();
    }
    onEvent();
  }
}

/** Listens for as long as the page is open. @param {() => void} onEvent */
export async function listen(onEvent) {
  for (;;) {
    // The header already says so when the API cannot be reached.
    await read(onEvent).catch(() => {});
    await new Promise((resume) => setTimeout(resume, RECONNECT_MS));
  }
}
