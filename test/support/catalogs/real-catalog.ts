import { join } from "node:path";
import { parseJson, printJson } from "../../../src/core/json.js";
import { startApi } from "../api.js";
import { tempDir, uniqueName } from "../project.js";

/** Iceberg's own REST handlers, from scripts/services/iceberg-rest. */
export const { ICEBERG_REST_URL } = process.env;
export const NO_REST_CATALOG = !ICEBERG_REST_URL;

/** The sink for a new table of that catalog, with its files in a folder. */
export function restLake() {
  const table = `lake.${uniqueName()}.rows`;
  return { type: "iceberg", table, catalog: ICEBERG_REST_URL, path: tempDir(), create_table: true };
}

/** The catalog's answer for a sink's table. pyiceberg can read a local table by its "metadata-location". */
export async function loadTable({ table }) {
  const [, ...namespace] = table.split(".");
  const name = namespace.pop();
  const answer = await fetch(`${ICEBERG_REST_URL}/v1/namespaces/${namespace.join("%1F")}/tables/${name}`);
  return parseJson(await answer.text());
}

/** A copy of the table's present metadata file, by which pyiceberg can read a table on S3 too. */
export async function metadataFile(sink) {
  const { metadata } = await loadTable(sink);
  return join(tempDir({ "v1.metadata.json": printJson(metadata) }), "v1.metadata.json");
}

/**
 * Stands before the real catalog, for what differs between vendors. `config` is the answer to /v1/config. `handle` gets
 * each call and a function that passes it on, perhaps under another URL. If `handle` returns nothing, the call is passed on.
 */
export function catalogFront(config = {}, handle = (_call, _pass) => undefined) {
  return startApi(async (call) => {
    const pass = async (url = call.url) => {
      if (/\/v1\/config\b/.test(url)) return { status: 200, body: { defaults: {}, overrides: {}, ...config } };
      const answer = await fetch(ICEBERG_REST_URL + url, { method: call.method, body: call.body || undefined });
      return { status: answer.status, body: await answer.text() };
    };
    return (await handle(call, pass)) ?? pass();
  });
}

export function refusal(status, message) {
  return { status, body: { error: { message, code: status } } };
}
