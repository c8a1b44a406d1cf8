// Asks rishil for what is new, for as long as the page is open. It runs as a worker, whose timers keep their pace in a
// background tab and while the page draws.
"use strict";

const POLL_MS = 150, RETRY_MS = 1000, TIMEOUT_MS = 5000, SILENCE_MS = 2000;
const tab = Math.floor(Math.random() * 1e15);
let run = null, seen = 0, answered = Date.now();

async function poll() {
  const state = await fetch(`state?after=${seen}&tab=${tab}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((reply) => reply.json())
    .catch(() => null);
  if (!state) return setTimeout(poll, RETRY_MS);
  answered = Date.now();
  if (seen && state.run !== run) {  // another run has taken the port, and numbers its fixes from 1
    seen = 0;
    return poll();
  }
  ({ run, seen } = state);
  postMessage({ state });
  setTimeout(poll, state.over ? RETRY_MS : POLL_MS);
}

setInterval(() => {
  const silent_ms = Date.now() - answered;
  if (silent_ms > SILENCE_MS) postMessage({ silent_s: Math.round(silent_ms / 1000) });
}, SILENCE_MS / 4);
poll();
