import { describe, expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { idsTable, POSTGRESQL } from "../support/databases.js";
import { BROKERS, createTopic, NO_SERVERS } from "../support/kafka.js";
import { byId } from "../support/lake.js";
import { NO_PYTHON, peer } from "../support/peer.js";
import { project, tempDir } from "../support/project.js";
import { askRegistry, NO_REGISTRY, REGISTRY_URL } from "../support/registry.js";
import { localProject } from "../support/run.js";
import { rowsIn } from "../support/s3.js";

const CLICKHOUSE = { type: "clickhouse", url: CLICKHOUSE_URL };
const ADD =
  "ALTER TABLE $T ADD paid boolean NOT NULL DEFAULT true, ADD city varchar(9); INSERT INTO $T (id) VALUES (2)";
const paidIn = (rows) => byId(rows).map(({ paid }) => (paid === undefined || paid === null ? null : Boolean(paid)));

describe("a column that is added to a table", () => {
  const isSkipped = !POSTGRESQL.url || NO_SERVERS || NO_REGISTRY || NO_PYTHON;

  test.skipIf(isSkipped)("reaches ClickHouse, S3 and a topic, and no row is called again", async () => {
    const [table, api, topic, path] = [
      await idsTable(POSTGRESQL, 2),
      await startApi(),
      await createTopic(1),
      tempDir(),
    ];
    const kafka = { type: "kafka", brokers: BROKERS, topic: topic.name, format: "avro", registry: REGISTRY_URL };
    const { name, run } = localProject({
      ...{ source: table.source, id: "id", request: { url: `${api.url}/{id}` } },
      sinks: [CLICKHOUSE, { type: "s3", path }, { ...kafka, value: "row" }],
    });
    await run();
    await askRegistry("PUT", `/config/${topic.name}-value`, { compatibility: "BACKWARD" });
    await table.run(ADD);
    expect(await run()).toMatchObject({ ok: 1, failed: 0 });
    await table.run("INSERT INTO $T (id, paid) VALUES (3, false)");
    expect(await run()).toMatchObject({ ok: 1, failed: 0 });

    expect(api.calls).toHaveLength(4);
    expect(paidIn(await query(`SELECT * FROM ${name}`))).toEqual([null, null, true, false]);
    expect(paidIn(await rowsIn(path))).toEqual([null, null, true, false]);
    const [count] = await topic.ends();
    const records = await peer("consume", BROKERS, REGISTRY_URL, topic.name, String(count));
    expect(paidIn(records.filter(({ id }) => id >= 2)).slice(-2)).toEqual([true, false]);
  });
});

describe.skipIf(!POSTGRESQL.url || NO_SERVERS)("a table's columns", () => {
  test.each(["clickhouse", "s3"])(
    "may be widened, dropped or made required under %s, but not retyped",
    async (type) => {
      const table = await idsTable(POSTGRESQL, 2);
      const [first, later] = [type === "s3" ? { type, path: tempDir() } : CLICKHOUSE, tempDir()];
      const { run } = localProject({ source: table.source, sinks: [first] });
      await run({}, { load: "0" });
      for (const change of [
        ADD,
        "ALTER TABLE $T ALTER id TYPE bigint, ALTER paid DROP NOT NULL",
        "UPDATE $T SET note = ''; ALTER TABLE $T ALTER note SET NOT NULL, ALTER paid SET NOT NULL",
        "ALTER TABLE $T DROP paid",
      ]) {
        await table.run(change);
        expect(await run({ sinks: [first, { type: "s3", path: later }] }), change).toMatchObject({ ok: 3, failed: 0 });
      }
      await table.run("ALTER TABLE $T ADD paid date");
      await expect(run()).rejects.toThrow('the field "paid" was a boolean, and is now a date');
    },
  );

  test("may change between a row's failure and its replay", async () => {
    const table = await idsTable(POSTGRESQL, 2);
    const api = await startApi(({ id, nth }) => (id !== "0" && nth === 1 ? { status: 400 } : undefined));
    await table.run("ALTER TABLE $T ALTER note SET NOT NULL");
    const config = { source: table.source, id: "id", request: { url: `${api.url}/{id}` }, sinks: [CLICKHOUSE] };
    const job = localProject(config);
    await job.run();
    await table.run(`ALTER TABLE $T DROP note; ${ADD}`);
    await job.run({ where: "row.id != 1" });

    expect(await project(job.config).cli("replay", "--failed")).toMatchObject({ code: 0 });
    expect(await query(`SELECT id, ok, note, paid FROM ${job.name} ORDER BY id`)).toEqual([
      { id: 0, ok: true, note: "row 0", paid: null },
      { id: 1, ok: true, note: "row 1", paid: null },
      { id: 2, ok: true, note: null, paid: true },
    ]);
  });
});
