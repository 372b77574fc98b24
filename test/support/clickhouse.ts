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
