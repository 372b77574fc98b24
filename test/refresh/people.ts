import { job } from "../replay/job.js";
import { startApi } from "../support/api.js";
import { query } from "../support/clickhouse.js";
import { jsonl } from "../support/run.js";
import { record } from "../support/schemas.js";

/** A row is written as its id, its city and any note, such as "1a" or "1a-x". The request uses the first two. */
export function rowsOf(text) {
  return text.split(" ").map((row) => {
    const [, id, city, note = ""] = /^(\d+)(\w*)(?:-(\w+))?$/.exec(row);
    return { id: Number(id), city, note };
  });
}

export function spelled(results) {
  return results
    .map(({ id, city, note, ok = true }) => `${id}${city}${note ? `-${note}` : ""}${ok ? "" : "!"}`)
    .sort()
    .join(" ");
}

/** Answers with the number of the call for that row and city. The calls that are named in `failing` get a 404. */
export async function cityApi(handler = () => undefined) {
  const failing = new Set();
  const api = await startApi(
    async (call) => (await handler(call)) ?? (failing.has(call.id) ? { status: 404 } : { body: { nth: call.nth } }),
  );
  let seen = 0;
  /** The calls since this was last asked. */
  const fresh = () => {
    const ids = api.calls.slice(seen).map(({ id }) => id);
    seen = api.calls.length;
    return ids.sort().join(" ");
  };
  return Object.assign(api, { failing, fresh });
}

/** A pipeline with `refresh`, which reads a file unless `config` says otherwise. */
export function people(api, config = {}) {
  const own = job(
    {
      source: { type: "file", path: "rows.jsonl", schema: "row.avsc" },
      id: "id",
      refresh: { changed: true },
      request: api && { url: `${api.url}/{id}{city}` },
      ...config,
    },
    { "row.avsc": JSON.stringify(record({ id: "long", city: "string", note: "string" })) },
  );
  return {
    ...own,
    runWith(text, options = {}) {
      own.write("rows.jsonl", jsonl(rowsOf(text)));
      return own.run(options);
    },
    stored: async () => spelled(await query(`SELECT id, city, note, ok FROM ${own.name}`)),
    /** Drops the results that others have replaced, as ClickHouse does sooner or later. */
    merge: () => query(`OPTIMIZE TABLE ${own.name}_raw FINAL`),
    age: (days) =>
      query(
        `ALTER TABLE ${own.name}_raw UPDATE fetched_at = fetched_at - INTERVAL ${days} DAY WHERE 1 SETTINGS mutations_sync = 1`,
      ),
  };
}

/** Each id's current result, by the query that the manual gives for objects. */
export function currentOf(objects) {
  const ranked = objects.toSorted((a, b) => a.ok - b.ok || a.revision - b.revision);
  return [...new Map(ranked.map((row) => [row.request_id, row])).values()];
}
