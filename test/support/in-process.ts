import { onTestFinished } from "vitest";
import { RunStats } from "../../src/actors/run-stats.js";
import { Supervisor } from "../../src/actors/supervisor.js";
import { checkConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { systemClock } from "../../src/core/clock.js";
import { createApi } from "../../src/plan/api.js";
import { createSource } from "../../src/plan/components.js";
import { compile } from "../../src/plan/plan.js";
import { checkSource } from "../../src/plan/source-check.js";
import { tempDir } from "./project.js";
import { range } from "./wait.js";

/**
 * The real source, actors and HTTP stack in this process, with results kept in an array. It is for tests of a call's
 * behaviour. Tests of what is stored use ClickHouse.
 */
export async function startRows(
  rows,
  config,
  { env = {}, files = {}, hasEnd = true, work = {}, extensions = {} } = {},
) {
  const lines = (typeof rows === "number" ? range(rows).map((id) => ({ id })) : rows).map((row) =>
    typeof row === "string" ? row : JSON.stringify(row),
  );
  const dir = tempDir({ "rows.jsonl": lines.join("\n"), ...files });
  const written = {
    name: "test",
    source: { type: "file", path: "rows.jsonl" },
    checkpoint: { interval: "20ms" },
    ...config,
  };
  const plan = compile(checkConfig(written, dir, env, configSchema), env);
  const logs = [];
  const log = plan.secrets.guard((level, message, fields) => logs.push({ level, message, ...fields }));
  const runtime = { clock: systemClock, log };
  const source = await createSource(plan, { toEnd: true }, runtime);
  const metadata = await source.open();
  // Without expressions the source is not checked, so that a test can call rows that a run would refuse.
  const checked = plan.expressions.all.length > 0 ? checkSource(plan, metadata, runtime) : {};
  const api = await createApi(plan, { hasEnd, share: () => 1, ...extensions }, runtime);
  const stored = [];
  const store = work.sink?.store ?? (async (results) => void stored.push(...results));
  const sink = {
    description: "memory",
    pack: (_, results) => ({ results, bytes: 0 }),
    highestOffset: async () => Number.MAX_SAFE_INTEGER,
    storedVersions: async () => new Map(stored.map((result) => [result.request_id, result])),
    ...work.sink,
    store: (packs, token) =>
      store(
        packs.flatMap(({ results }) => results),
        token,
      ),
  };
  const stats = new RunStats();
  const supervisor = new Supervisor({
    ...plan,
    ...runtime,
    ...api,
    ...checked,
    source,
    stats,
    idsMayRepeat: !!plan.id,
    ...work,
    sinks: [sink],
  });
  const done = supervisor
    .run()
    .then(() => stored.toSorted((a, b) => a.source_offset - b.source_offset))
    .finally(() => api.close());
  done.catch(() => {});
  onTestFinished(async () => {
    supervisor.stop(0);
    await done.catch(() => {});
  });
  return { done, stored, logs, stats, stop: (drainMs?) => supervisor.stop(drainMs) };
}

export async function runRows(rows, config, options = {}) {
  return (await startRows(rows, config, options)).done;
}

export const QUICK_RETRY = { type: "retry", delay: "2ms" };
