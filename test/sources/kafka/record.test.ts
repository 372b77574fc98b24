import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { recordHeaders } from "../../../src/clients/kafka/record-batches.js";
import { job, newCalls } from "../../replay/job.js";
import { startApi } from "../../support/api.js";
import { BROKERS, createTopic, NO_SERVERS } from "../../support/kafka.js";
import { jsonLines, project } from "../../support/project.js";

async function failingJob(records, config) {
  const state = { isDown: true };
  const api = await startApi(() => (state.isDown ? { status: 404 } : undefined));
  const topic = await createTopic(1);
  await topic.send(records.map((record, id) => ({ value: JSON.stringify({ id }), ...record })));
  const source = { type: "kafka", brokers: BROKERS, topic: topic.name };
  const pipeline = job({ source, request: { url: `${api.url}/rows/{id}`, method: "POST", body: "row" }, ...config });
  await pipeline.run({ toEnd: true });
  state.isDown = false;
  return { api, topic, pipeline };
}

const bodies = (api) =>
  api.calls
    .splice(0)
    .map(({ body }) => JSON.parse(body))
    .sort((a, b) => a.id - b.id);

test("a header with no value is null, and any name is a header's own", () => {
  // Lengths are zigzag varints, in which 1 stands for null.
  const bytes = Buffer.from("\x04\x02a\x01\x12__proto__\x00", "latin1");
  expect(JSON.stringify(recordHeaders(bytes))).toBe('{"a":null,"__proto__":""}');
});

describe.skipIf(NO_SERVERS)("record", () => {
  test("null, binary and repeated values reach the call, and a replay sees them when the topic is gone", async () => {
    const records = [
      { key: Buffer.from([0xff, 1]), headers: { tenant: ["a", "b"] } },
      { key: Buffer.from([0xfe, 1]), headers: { tenant: Buffer.from([0xff]) } },
      { key: "", headers: { "x.y": "é" } },
      { key: null },
    ];
    const fields = { key: "record.key", tenant: "record.headers.tenant", dotted: 'record.headers["x.y"]' };
    const { api, topic, pipeline } = await failingJob(records, { fields });
    const expected = [
      { id: 0, key: "/wE=", tenant: "b", dotted: null },
      { id: 1, key: "/gE=", tenant: "/w==", dotted: null },
      { id: 2, key: "", tenant: null, dotted: "é" },
      { id: 3, key: null, tenant: null, dotted: null },
    ];
    expect(bodies(api)).toEqual(expected);

    await topic.remove();
    pipeline.warnings();
    expect(await pipeline.replay({ failed: true })).toMatchObject({ ok: 4 });
    expect([bodies(api), pipeline.warnings()]).toEqual([expected, []]);
  });

  test("a value that a failure did not keep is never sent as null", async () => {
    const records = [{ headers: { tenant: "a", region: "eu" } }];
    const { api, pipeline } = await failingJob(records, { fields: { region: "record.headers.region" } });
    newCalls(api);
    pipeline.change({ fields: { tenant: "record.headers.tenant" }, where: "has(row.tenant)" });
    for (const _ of [1, 2]) expect(await pipeline.replay({ failed: true })).toMatchObject({ failed: 1, calls: 0 });
    const [{ error }] = await project(pipeline.config).results();
    expect(error).toMatch(/record.headers.tenant.*replay --from/);

    await pipeline.replay({ from: "0", bounds: { from: { offset: 0 } } });
    expect(bodies(api)).toEqual([{ id: 0, tenant: "a" }]);
  });

  test("an export computes a later column from what was kept, and names what was not", async () => {
    const { pipeline } = await failingJob([{ key: "k", headers: { a: "1" } }], { fields: { all: "record.headers" } });
    const columns = { one: "record.headers.a", at: "record.offset", the_key: "record.key" };
    const later = project({ ...pipeline.config, columns });
    const { stderr } = await later.cli("export", "out.jsonl");
    expect(jsonLines(readFileSync(join(later.dir, "out.jsonl"), "utf8"))).toMatchObject([
      { one: "1", at: 0, the_key: null },
    ]);
    expect(stderr.match(/before the config read [\w.]+/g)).toEqual(["before the config read record.key"]);
  });
});
