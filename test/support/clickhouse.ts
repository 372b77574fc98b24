import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { jsonLines } from "./project.js";

export const CLICKHOUSE_URL = process.env.CLICKHOUSE_URL;

export async function query(sql, url = CLICKHOUSE_URL) {
  const settings = "default_format=JSONEachRow&output_format_json_quote_64bit_integers=0";
  const response = await fetch(`${url}/?${settings}`, { method: "POST", body: sql });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return jsonLines(text);
}

/** 0 until the pipeline has made its view. */
export async function countResults(name, url = CLICKHOUSE_URL) {
  const [{ n }] = await query(`SELECT count() AS n FROM ${name}`, url).catch(() => [{ n: 0 }]);
  return n;
}

/** `own` counts successes whose response names the id of their own row. */
export async function audit(name, url = CLICKHOUSE_URL) {
  const [row] = await query(
    `SELECT count() AS results, uniqExact(JSONExtractRaw(input, 'id')) AS ids,
       countIf(ok AND JSONExtractString(response_body, 'id') = trim(BOTH '"' FROM JSONExtractRaw(input, 'id'))) AS own
     FROM ${name}`,
    url,
  );
  return row;
}

export async function storedIds(name) {
  return new Set((await query(`SELECT JSONExtractString(response_body, 'id') AS id FROM ${name}`)).map(({ id }) => id));
}

/**
 * Stands before the real server. `meddle` gets each request: its `sql`, its `settings`, which it may change, and `pass`,
 * which sends it on. It may return an answer of its own as `{status, body}`, or "drop".
 */
export async function clickhouseProxy(meddle) {
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    const settings = new URL(request.url, CLICKHOUSE_URL).searchParams;
    const pass = async () => {
      const answer = await fetch(`${CLICKHOUSE_URL}/?${settings}`, { method: "POST", body });
      return { status: answer.status, body: Buffer.from(await answer.arrayBuffer()) };
    };
    // An insert's statement begins in the URL, and ends with the first line of the body.
    const start = settings.get("query");
    const sql = (start ? `${start} ${body.subarray(0, body.indexOf("\n"))}` : body.toString()).trim();
    const answer =
      (await meddle({ sql, settings, pass, isInsert: /^INSERT INTO "\w+_raw"/.test(sql) })) ??
      // A request that is left unanswered would hold up its sender for a minute.
      (await pass().catch(() => "drop"));
    if (answer === "drop") response.destroy();
    else response.writeHead(answer.status).end(answer.body);
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
