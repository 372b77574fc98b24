import { describe, expect, test } from "vitest";
import { createTable, MYSQL } from "../../support/databases.js";
import { byId, LAKES, useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { localProject } from "../../support/run.js";

const judge = useJudge();

/** A column's definition, its value in SQL, and what pyiceberg must read. */
const COLUMNS = {
  embedding: ["vector(3)", "STRING_TO_VECTOR('[1.1, -3e38, 0.12345679]')", "[1.1,-3e+38,0.12345679]"],
  doc: ["json", `'{"n": 9007199254740993, "s": "é𝄞"}'`, '{"n": 9007199254740993, "s": "é𝄞"}'],
  nothing: ["json", "'null'", "null"],
  unseen: ["varchar(5) INVISIBLE", "'here'", "here"],
  computed: ["varchar(9) AS (CONCAT('v', id)) VIRTUAL", "DEFAULT", "v1"],
  kept: ["varchar(9) AS (doc ->> '$.s') STORED", "DEFAULT", "é𝄞"],
  choice: ["enum('int', 'b')", "'int'", "int"],
  choices: ["set('a', 'b')", "'a,b'", "a,b"],
  western: ["varchar(5) CHARACTER SET latin1", "'é€'", "é€"],
  padded: ["decimal(6, 2) ZEROFILL", "1.5", "1.50"],
  unsigned_int: ["int unsigned", "4294967295", "4294967295"],
  bits: ["bit(64)", "x'ffffffffffffffff'", "18446744073709551615"],
  born: ["year", "2155", "2155"],
  span: ["time(6)", "'-838:59:59'", "-838:59:59.000000"],
  place: ["point", "POINT(1, 2)", "0101000000000000000000f03f0000000000000040"],
};

describe.skipIf(!MYSQL.url || NO_PYTHON)("MySQL", () => {
  test("has its own kinds of column copied exactly, from a table and from a query", async () => {
    const each = (nth) => Object.entries(COLUMNS).map(([name, column]) => [name, column[nth]]);
    const { source } = await createTable(
      MYSQL,
      `CREATE TABLE $T (id int PRIMARY KEY, ${each(0).map((pair) => pair.join(" "))});
      INSERT INTO $T SET id = 1, ${each(1).map((pair) => pair.join(" = "))}; INSERT INTO $T (id) VALUES (2)`,
    );
    const { table, ...server } = source;
    for (const from of [{ table }, { query: `SELECT id, ${Object.keys(COLUMNS)} FROM ${table}` }]) {
      const { sink, where } = await LAKES["a folder"]();
      await localProject({ source: { ...server, ...from }, sinks: [sink] }).run();
      const [full, empty] = byId(await judge("read", where));
      expect(Object.keys(COLUMNS).map((name) => [name, String(full[name])])).toEqual(each(2));
      expect(Object.keys(COLUMNS).filter((name) => empty[name] !== null)).toEqual(["computed"]);
    }
  });

  test("has a table merged and split by its invisible primary key", async () => {
    const { source, run } = await createTable(
      MYSQL,
      `SET sql_generate_invisible_primary_key = ON; CREATE TABLE $T (id int, note text);
      INSERT INTO $T VALUES (1, 'same'), (1, 'same'), (2, 'old')`,
      { split: { column: "my_row_id", width: 2 } },
    );
    const { sink, where } = await LAKES["a folder"]();
    const pipeline = localProject({ source, sinks: [{ ...sink, strategy: "merge_upsert" }] });
    await pipeline.run();
    await run("UPDATE $T SET note = 'new' WHERE id = 2");
    await pipeline.run();
    const rows = (await judge("read", where)).map(({ my_row_id, note }) => `${my_row_id} ${note}`);
    expect(rows.sort()).toEqual(["1 same", "2 same", "3 new"]);
  });
});
