import { expect, test } from "vitest";
import { releaseObstacle, releaseRoot } from "../../../scripts/services/releases.js";
import { planOf } from "../../contracts/planned.js";
import { commandLine } from "../../promises/builds.js";
import { startApi } from "../../support/api.js";
import { idsTable, POSTGRESQL } from "../../support/databases.js";
import { BROKERS, calledIds, createTopic } from "../../support/kafka.js";
import { useJudge } from "../../support/lake.js";
import { NO_PYTHON } from "../../support/peer.js";
import { jsonl, localProject } from "../../support/run.js";
import { record } from "../../support/schemas.js";
import { range, until } from "../../support/wait.js";
import {
  audit,
  changesOf,
  FIELDS,
  filesUnder,
  isVersion,
  lakeWith,
  mergedRows,
  openWriter,
  rowsIn,
  TIDY,
} from "./lake.js";

const judge = useJudge();
const SOURCE = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
const SCHEMA = { "row.avsc": JSON.stringify(record(FIELDS)) };
const idsIn = async (sink) => (await rowsIn(judge, sink)).map(({ id }) => id);
/** For a look at a table that a pipeline has written. */
const inspect = (sink) => openWriter(sink, { name: "inspector", fields: { id: "int" } });

test.skipIf(NO_PYTHON || !BROKERS)("a topic's table stays small, and still knows which offsets it holds", async () => {
  const [topic, api] = [await createTopic(1), await startApi()];
  const sink = { ...lakeWith("no catalog"), keep_snapshots: 2, interval: "10ms" };
  const source = { type: "kafka", brokers: BROKERS, topic: topic.name, schema: "row.avsc", start: "earliest" };
  const pipeline = localProject(
    { source, request: { url: `${api.url}/rows/{id}` }, sinks: [sink] },
    { "row.avsc": JSON.stringify(record({ id: "int" })) },
  );
  const worker = pipeline.start();
  for (const id of range(11)) {
    await topic.sendIds(1, id);
    await until(() => pipeline.logs.filter(({ message }) => message === "batch stored").length > id);
  }
  await worker.stop();
  expect(filesUnder(sink.path).filter((path) => path.endsWith(".parquet"))).toHaveLength(2);
  expect(filesUnder(sink.path).filter(isVersion)).toHaveLength(11);

  expect(await pipeline.run({ source: { ...source, group: `${topic.name}-again` } })).toMatchObject({ skipped: 11 });
  expect([await idsIn(sink), calledIds(api)]).toEqual([range(11), range(11)]);
});

test.skipIf(NO_PYTHON || !POSTGRESQL.url)(
  "an incremental load keeps its mark through expiry and compaction",
  async () => {
    const table = await idsTable(POSTGRESQL, 2, { incremental: { column: "id" } });
    const sink = { ...lakeWith("no catalog"), strategy: "merge_upsert", keep_snapshots: 1 };
    const { run } = localProject({ source: table.source, sinks: [sink] });
    await run();
    const other = await inspect({ ...sink, key: "id" });
    await other.commitEach(range(9, 100), (id) => [{ id }]);
    expect(await other.operations()).toEqual(["replace"]);

    await table.run("INSERT INTO $T VALUES (2, 'row 2')");
    expect(await run()).toMatchObject({ ok: 1 });
    expect(await idsIn(sink)).toEqual([0, 1, 2, ...range(9, 100)]);
    expect(await audit(other)).toEqual(TIDY);
  },
);

test.skipIf(NO_PYTHON || releaseObstacle("22a3b29"))(
  "a table of release 22a3b29 gets upkeep once it is asked for",
  async () => {
    const sink = { ...lakeWith("no catalog"), strategy: "merge_upsert", key: "id" };
    const pipeline = localProject({ source: SOURCE, sinks: [sink] }, SCHEMA);
    const old = commandLine(releaseRoot("22a3b29"), pipeline.dir);
    const loadWithOld = (commit) => {
      pipeline.write("pipeline.json", pipeline.config);
      pipeline.write("rows.jsonl", jsonl(changesOf(commit)));
      return old.run();
    };
    for (const commit of range(2)) await loadWithOld(commit);
    const writer = await openWriter(sink);
    await writer.commitEach(range(8, 2), changesOf);
    expect(await writer.operations()).toHaveLength(10);

    expect(await pipeline.run({ sinks: [{ ...sink, keep_snapshots: 1 }] })).toMatchObject({ ok: 0, skipped: 5 });
    expect([await writer.operations(), (await writer.files()).length]).toEqual([["replace"], 1]);
    await loadWithOld(10);
    expect(await rowsIn(judge, sink)).toEqual(mergedRows(11));
  },
);

test.skipIf(NO_PYTHON)("reset knows whose rows a table holds after their snapshots have expired", async () => {
  const sink = { ...lakeWith("no catalog"), keep_snapshots: 1 };
  const pipeline = localProject({ source: SOURCE, sinks: [sink] }, SCHEMA);
  const own = await openWriter(sink, { name: pipeline.name });
  const reset = async () => {
    const { deletions } = await planOf(pipeline.config, pipeline.dir).sinks[0].inventory(() => {});
    for (const { run } of deletions) await run();
  };
  await own.commitEach(range(10));
  expect(await own.operations()).toEqual(["replace"]);
  await reset();
  expect(await idsIn(sink)).toEqual([]);

  await (await openWriter(sink, { name: "other" })).commitEach([100]);
  await own.commitEach(range(2));
  await expect(reset()).rejects.toThrow("may hold rows of others");
  expect(await audit(own)).toEqual(TIDY);
});
