import { deepStrictEqual } from "node:assert";
import { type Lake, notesOf, STRATEGIES, TYPES } from "./lake.js";

/** Spark reads rowcall's tables after each strategy, and the two take turns on a table that Spark has made. */
export async function unpartitioned(lake: Lake): Promise<void> {
  const load = (table: string, strategy: string, text: string): Promise<void> => {
    const lines = text.split(" ").map(([id, note]) => `{"id":${id},"note":"${note}"}`);
    return lake.load(table, strategy, lines, { id: "long", note: "string" });
  };

  await lake.ask(
    "CREATE TABLE lake.shop.theirs (id int, old_name string) USING iceberg TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')",
    "INSERT INTO lake.shop.theirs SELECT /*+ COALESCE(1) */ * FROM VALUES (1, 's'), (2, 's'), (3, 's'), (4, 's')",
    "DELETE FROM lake.shop.theirs WHERE id = 2",
    "ALTER TABLE lake.shop.theirs RENAME COLUMN old_name TO note",
  );
  await load("theirs", "append", "5a");
  await load("theirs", "merge_insert", "1b 2b");
  await load("theirs", "merge_upsert", "3c");
  for (const strategy of Object.keys(STRATEGIES))
    for (const text of ["1a 2a 3a", "2b 3b 4b 3c"]) await load(strategy, strategy, text);
  const typed = Object.entries(TYPES);
  const line = `{${typed.map(([name, [, json]]) => `"${name}":${json}`)}}`;
  await lake.load(
    "typed",
    "append",
    Array(100).fill(line),
    Object.fromEntries(typed.map(([name, [type]]) => [name, type])),
  );

  const casts = typed.map(([name]) => `CAST(${name} AS string)`);
  const answers = await lake.ask(
    "INSERT INTO lake.shop.theirs VALUES (6, 's')",
    "CALL lake.system.expire_snapshots(table => 'shop.merge_upsert', older_than => TIMESTAMP '2200-01-01')",
    ...["theirs", ...Object.keys(STRATEGIES)].map(notesOf),
    `SELECT DISTINCT ${casts} FROM lake.shop.typed WHERE price < 0 AND day < DATE '1970-01-01'`,
    // With no nested column, Spark takes its vectorized reader.
    `SELECT DISTINCT ${casts.slice(0, 8)} FROM lake.shop.typed`,
  );
  const texts = typed.map(([, [, , text]]) => text);
  deepStrictEqual(answers.slice(2).flat(), [
    ["1s 2b 3c 4s 5a 6s"],
    ...Object.values(STRATEGIES).map((text) => [text]),
    texts,
    texts.slice(0, 8),
  ]);
}
