import { deepStrictEqual } from "node:assert";
import { type Lake, notesOf, STRATEGIES, TYPES } from "./lake.js";

/** Statements for Spark, each with its one row as text, or undefined if any answer will do. */
type Checks = [statement: string, expected?: string][];

const ORDER = { id: "long", note: "string", at: ["null", { type: "long", logicalType: "timestamp-micros" }] };
const BY_DAY = { partition_by: "day(at)" };

/** "1a" is the row with the id 1 and the note "a". The note gives its day: "a" is 1 January, and "n" is null. */
function orders(text: string, more: object = {}): string[] {
  return text.split(" ").map(([id, note = ""]) => {
    const at = note === "n" ? null : `2025-01-0${1 + "abcd".indexOf(note)}T12:00:00Z`;
    return JSON.stringify({ id: Number(id), note, at, ...more });
  });
}

function scan(table: string, condition: string): string {
  return `SCAN SELECT * FROM lake.shop.${table} WHERE ${condition}`;
}

function onDay(day: number): string {
  return `at >= TIMESTAMP '2025-01-0${day}' AND at < TIMESTAMP '2025-01-0${day + 1}'`;
}

/** Spark reads and prunes rowcall's partitioned tables, and the two take turns on such tables that Spark has made. */
export async function partitioned(lake: Lake): Promise<void> {
  const checks: Checks = [];
  for (const write of [sparksTables, strategies, transforms, uuids, changedColumns, upkeep])
    checks.push(...(await write(lake)));
  const answers = await lake.ask(...checks.map(([statement]) => statement));
  const wrong = checks.flatMap(([statement, expected], at) => {
    const answer = answers[at]?.flat().join(", ");
    return expected === undefined || answer === expected ? [] : { statement, expected, answer };
  });
  deepStrictEqual(wrong, []);
}

/** Each has deletes by Spark, and files of two specs. The delete files of `wide` cover whole partitions. */
async function sparksTables(lake: Lake): Promise<Checks> {
  const tables = { narrow: "file", wide: "partition" };
  const values = (...ids: number[]): string =>
    `SELECT /*+ COALESCE(1) */ * FROM VALUES ${ids.map((id) => `(${id}, 's', TIMESTAMP '2025-01-01 08:00')`)}`;
  await lake.ask(
    ...Object.entries(tables).flatMap(([table, granularity]) => [
      `CREATE TABLE lake.shop.${table} (id bigint, note string, at timestamp) USING iceberg PARTITIONED BY (days(at), truncate(1, note))
        TBLPROPERTIES ('write.delete.mode' = 'merge-on-read', 'write.delete.granularity' = '${granularity}')`,
      `INSERT INTO lake.shop.${table} ${values(0, 1, 2)}`,
      `INSERT INTO lake.shop.${table} ${values(3, 4, 5)}`,
      `DELETE FROM lake.shop.${table} WHERE id IN (1, 4)`,
      `ALTER TABLE lake.shop.${table} REPLACE PARTITION FIELD truncate(1, note) WITH bucket(2, id)`,
      `INSERT INTO lake.shop.${table} ${values(6, 7)}`,
    ]),
  );
  const checks: Checks = [];
  for (const table of Object.keys(tables)) {
    await lake.load(table, "append", orders("8a 9n"), ORDER, { partition_by: ["day(at)", "bucket(2, id)"] });
    await lake.load(table, "merge_insert", orders("0b 1b"), ORDER);
    await lake.load(table, "merge_upsert", orders("2c 6c 8n"), ORDER);
    const merge = `MERGE INTO lake.shop.${table} t USING (SELECT 2 AS id) s ON t.id = s.id WHEN MATCHED THEN UPDATE SET note = 'm'`;
    checks.push(
      [notesOf(table), "0s 1b 2c 3s 5s 6c 7s 8n 9n"],
      [scan(table, onDay(2)), "1, 1"],
      [scan(table, `${onDay(3)} AND id = 6`), "1, 1"],
      [merge],
      [`CALL lake.system.rewrite_data_files(table => 'shop.${table}', options => map('rewrite-all', 'true'))`],
      [notesOf(table), "0s 1b 2m 3s 5s 6c 7s 8n 9n"],
    );
  }
  return checks;
}

async function strategies(lake: Lake): Promise<Checks> {
  const checks: Checks = [];
  for (const [strategy, rows] of Object.entries(STRATEGIES)) {
    for (const text of ["1a 2a 3a", "2b 3b 4b 3c"]) await lake.load(strategy, strategy, orders(text), ORDER, BY_DAY);
    checks.push([notesOf(strategy), rows], [scan(strategy, onDay(2)), `1, ${rows.split("b").length - 1}`]);
  }
  return checks;
}

/** Spark computes each partition value again from its row. Each table has a row of nulls too. */
async function transforms(lake: Lake): Promise<Checks> {
  const columns: typeof TYPES = {
    ...Object.fromEntries(Object.entries(TYPES).slice(0, 8)),
    exact: ["double", "0.30000000000000004", "0.30000000000000004"],
    small: ["int", "-7", "-7"],
    text: ["string", '"𝄞/ %2F=+?"', "𝄞/ %2F=+?"],
  };
  const names = Object.keys(columns);
  const types = Object.fromEntries(Object.entries(columns).map(([name, [type]]) => [name, ["null", type]]));
  const line = `{${Object.entries(columns).map(([name, [, json]]) => `"${name}":${json}`)}}`;
  const terms = {
    identity: names,
    bucket: ["big", "price", "day", "instant", "wall", "blob", "small", "text"].map((name) => `bucket(1000, ${name})`),
    trunc: ["big", "price", "blob", "small", "text"].map((name) => `truncate(${name === "blob" ? 1 : 3}, ${name})`),
    year: ["years(day)", "years(instant)"],
    month: ["months(day)", "months(wall)"],
    day: ["days(day)", "days(instant)"],
    hour: ["hours(instant)", "hours(wall)"],
  };
  const checks: Checks = [];
  for (const [suffix, partition_by] of Object.entries(terms)) {
    const table = `by_${suffix}`;
    await lake.load(table, "append", [line, "{}"], types, { partition_by });
    const casts = names.map((name) => `CAST(${name} AS string)`);
    checks.push(
      [`SELECT ${casts} FROM lake.shop.${table} WHERE small = -7`, names.map((name) => columns[name]?.[2]).join(", ")],
      [scan(table, "instant IS NULL"), "1, 1"],
      [scan(table, "day = DATE '1969-12-31' AND text = '𝄞/ %2F=+?' AND price < 0"), "1, 1"],
    );
    if (suffix === "identity") continue;
    const same = partition_by.map(
      (term) => `_partition.${/(\w+)\)/.exec(term)?.[1]}_${suffix} <=> lake.system.${term}`,
    );
    checks.push([`SELECT count_if(${same.join(" AND ")}) FROM lake.shop.${table}`, "2"]);
  }
  return checks;
}

/** Java orders UUIDs as signed numbers, and must still find those in a file that has both signs. */
async function uuids(lake: Lake): Promise<Checks> {
  const uuid = (digit: string): string => `${digit}0000000-0000-4000-8000-000000000000`;
  const types = { id: TYPES.guid?.[0] };
  const lines = (digits: string): string[] => [...digits].map((digit) => `{"id":"${uuid(digit)}"}`);
  for (const digits of ["12", "379", "ef"]) await lake.load("uuids", "append", lines(digits), types);
  await lake.load("by_uuid", "append", lines("1379f"), types, { partition_by: "id" });
  await lake.load("by_uuid_bucket", "append", lines("1379f"), types, { partition_by: "bucket(2, id)" });
  const lookups = ["uuids", "by_uuid", "by_uuid_bucket"].flatMap((table) =>
    [..."1379f"].map((digit): Checks[0] => [
      `SELECT id FROM lake.shop.${table} WHERE id = '${uuid(digit)}'`,
      uuid(digit),
    ]),
  );
  return [...lookups, [scan("uuids", `id = '${uuid("e")}'`), "2, 1"]];
}

/** The widened columns are partition sources too. */
async function changedColumns(lake: Lake): Promise<Checks> {
  const decimal = (precision: number): object => ({ type: "bytes", logicalType: "decimal", precision, scale: 2 });
  const sink = { partition_by: ["day(at)", "bucket(2, id)", "truncate(100, price)"], add_columns: true };
  const narrow = { ...ORDER, id: "int", ratio: "float", price: decimal(5) };
  const wide = { ...ORDER, ratio: "double", price: decimal(20), added: "string" };
  await lake.load("grown", "merge_upsert", orders("1a 2a 3a 4a", { ratio: 0.5, price: -1.25 }), narrow, sink);
  await lake.load("grown", "merge_upsert", orders("2b", { ratio: 0.1, price: 123456789012, added: "x" }), wide, sink);
  return [
    [notesOf("grown"), "1a 2b 3a 4a"],
    ["SELECT sum(price), max(ratio), min(ratio), count(added) FROM lake.shop.grown", "123456789008.25, 0.5, 0.1, 1"],
    [scan("grown", "id = 3 AND price < 0"), "1, 1"],
    [scan("grown", "price > 1000"), "1, 1"],
  ];
}

/** Ten small files of one day are compacted, with their deletes. */
async function upkeep(lake: Lake): Promise<Checks> {
  const sink = { ...BY_DAY, keep_snapshots: 2, compact: true };
  const ids = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9];
  // Each load moves the last one's "9a" to a new file.
  for (const id of ids) await lake.load("kept", "merge_upsert", orders(`${id}a 9a`), ORDER, sink);
  await lake.load("kept", "merge_upsert", orders("0b"), ORDER, sink);
  const rows = ids.map((id) => (id === 0 ? "0b" : `${id}a`)).join(" ");
  return [
    [notesOf("kept"), rows],
    ["SELECT count(*), count_if(operation = 'replace') FROM lake.shop.kept.snapshots", "2, 1"],
    [scan("kept", onDay(1)), "1, 9"],
    [scan("kept", onDay(2)), "1, 1"],
    ["CALL lake.system.rewrite_manifests(table => 'shop.kept')"],
    ["CALL lake.system.expire_snapshots(table => 'shop.kept', older_than => TIMESTAMP '2200-01-01')"],
    [notesOf("kept"), rows],
  ];
}
