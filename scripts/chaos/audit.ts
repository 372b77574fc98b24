import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createStore } from "../../src/clients/object-store/open-store.js";
import type { StoreOptions } from "../../src/clients/object-store/options.js";
import { Connection } from "../../src/sinks/clickhouse/connection.js";
import { idsIn, TWIN_EVERY } from "./records.js";

export interface Audit {
  rows_lost: { clickhouse: number; s3: number };
  rows_doubled: { clickhouse: number; s3: number };
  rows_failed: number;
  /** Rows that hold another row's response, or another response in each sink. */
  rows_wrong: number;
  objects: number;
}

/**
 * Each id that was sent must have one result in each sink. Any other result counts as doubled. ClickHouse does the
 * counting, and reads the objects from a copy in `dir`. It holds a bitmap of the ids and a 64-bit hash of each result.
 */
export async function audit(
  view: string,
  { rows, hasTwins }: { rows: number; hasTwins: boolean },
  url: string,
  bucket: StoreOptions,
  dir: string,
): Promise<Audit> {
  const [store, connection] = [await createStore(bucket), await Connection.open({ server: { url } })];
  let objects = 0;
  mkdirSync(dir, { recursive: true });
  for await (const { key } of store.list("", undefined, true))
    if (key.endsWith(".parquet")) writeFileSync(join(dir, `${objects++}.parquet`), (await store.get(key)) ?? "");

  const inS3 = `file('${dir}/*.parquet', Parquet, 'input String, response_body String')`;
  const id = (column: string): string => `JSONExtractInt(${column}, 'id')`;
  const ask = async (query: string): Promise<number[]> => ((await connection.rows(query))[0] ?? []).map(Number);
  const isSent = `id BETWEEN 0 AND ${rows - 1}${hasTwins ? ` AND id % ${TWIN_EVERY} != ${TWIN_EVERY - 1}` : ""}`;
  const counts = (table: string): Promise<number[]> =>
    ask(`SELECT ${idsIn(rows, hasTwins)} - groupBitmapIf(toUInt32(id), ${isSent}) AS lost,
      count() - (${idsIn(rows, hasTwins)} - lost) FROM (SELECT ${id("input")} AS id FROM ${table})`);
  const [[lost = 0, doubled = 0], [lostInS3 = 0, doubledInS3 = 0]] = [await counts(view), await counts(inS3)];
  const both = "cityHash64(input, response_body)";
  const [failed = 0, wrong = 0] = await ask(`SELECT countIf(NOT ok),
    countIf(${id("input")} != ${id("response_body")} OR ${both} NOT IN (SELECT ${both} FROM ${inS3})) FROM ${view}`);
  store.close();
  await connection.close();
  return {
    rows_lost: { clickhouse: lost, s3: lostInS3 },
    rows_doubled: { clickhouse: doubled, s3: doubledInS3 },
    rows_failed: failed,
    rows_wrong: wrong,
    objects,
  };
}
