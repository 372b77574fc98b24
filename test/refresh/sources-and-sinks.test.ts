import { describe, expect, test } from "vitest";
import { CLICKHOUSE } from "../replay/job.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { createTable, POSTGRESQL } from "../support/databases.js";
import { createTopic, NO_SERVERS } from "../support/kafka.js";
import { LAKES, useJudge } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { tempDir } from "../support/project.js";
import { rowsIn } from "../support/s3.js";
import { gate, range, until } from "../support/wait.js";
import { cityApi, currentOf, people, rowsOf, spelled } from "./people.js";

const judge = useJudge();

describe.skipIf(NO_PYTHON || !CLICKHOUSE_URL)("refresh of a file into Iceberg", () => {
  test.for(["append", "insert_overwrite"])(
    "replaces rows under %s, also where the file has not changed",
    async (strategy) => {
      const { sink, where } = await LAKES["a folder"]();
      const api = await cityApi();
      const sinks = [CLICKHOUSE, { ...sink, strategy }];
      const { runWith } = people(api, { sinks });
      await runWith("1a 2a 3a");
      api.failing.add("3b");
      await runWith("1b 2a-x 3b");
      expect(spelled(await judge("read", where))).toBe("1b 2a-x 3a");
      api.failing.clear();
      await runWith("1b 2a-x 3b");
      expect(spelled(await judge("read", where))).toBe("1b 2a-x 3b");
    },
  );
});

describe.skipIf(NO_SERVERS)("refresh of a topic", () => {
  async function ofTopic(partitions, api, config = {}) {
    const topic = await createTopic(partitions);
    const source = { type: "kafka", brokers: topic.brokers, topic: topic.name, schema: "row.avsc" };
    const own = people(api, { source, ...config });
    const send = (text, more = {}) =>
      topic.send(rowsOf(text).map((row) => ({ partition: 0, value: JSON.stringify(row), ...more })));
    const run = () => own.run({ toEnd: true });
    return { ...own, topic, source, send, run, runWith: (...given) => send(...given).then(run) };
  }

  test.skipIf(NO_PYTHON)("brings each change to every sink once, and a second reading changes nothing", async () => {
    const [api, out, lake] = [await cityApi(), await createTopic(1), await LAKES["a folder"]()];
    const objects = { type: "s3", path: tempDir() };
    const sinks = [CLICKHOUSE, objects, lake.sink, { type: "kafka", brokers: out.brokers, topic: out.name, key: "id" }];
    const { runWith, run, stored, topic, name, replay } = await ofTopic(1, api, { sinks });
    await runWith("1a 2a 3a");
    expect(await runWith("1b 2a-x 3b 3a")).toMatchObject({ calls: 1, refreshed: 1, updated: 1, skipped: 3 });
    await runWith("1a 2a-x");
    expect(api.fresh()).toBe("1a 1a 1b 2a 3a");
    const sent = (await out.records()).map(({ value }) => JSON.parse(value));
    expect(spelled(sent)).toBe("1a 1a 1b 2a 2a-x 3a");

    // Each of these readings ends at a record that a later one has replaced.
    for (const to of [4, 6])
      expect(await replay({ to: `${to}`, bounds: { to: { offset: to } }, force: to === 4 })).toMatchObject({
        calls: 0,
      });
    await topic.setOffset(name, 0);
    expect(await run()).toMatchObject({ rows: 9, skipped: 9, updated: 0, calls: 0 });
    const current = "1a 2a-x 3a";
    expect(await stored()).toBe(current);
    expect(await rowsIn(objects.path)).toHaveLength(6);
    expect(spelled(currentOf(await rowsIn(objects.path)))).toBe(current);
    expect(spelled(await judge("read", lake.where))).toBe(current);
  });

  test("orders an id's records by time between partitions, and survives a topic that is made again", async () => {
    const api = await cityApi();
    const { runWith, stored, topic } = await ofTopic(2, api);
    const at = (partition, second) => ({ partition, timestamp: String(Date.now() - 60_000 + second * 1000) });
    await runWith("2a 2a 1b", at(0, 20));
    expect(await runWith("1a", at(1, 10))).toMatchObject({ calls: 0 });
    await runWith("1c", at(1, 30));
    await topic.remove();
    await topic.create(2);
    await runWith("2b", at(0, 40));
    expect(await stored()).toBe("1c 2b");
  });

  test("tries a failed refresh again in the next run, with the record that failed", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir() };
    const { runWith, run, replay, stored, merge } = await ofTopic(1, api, { sinks: [CLICKHOUSE, objects] });
    await runWith("1a 2a");
    api.failing.add("1b").add("2b");
    expect(await runWith("1b-x 2b")).toMatchObject({ calls: 2, failed_refreshes: 2 });
    await merge();
    api.failing.delete("1b");
    expect(await run()).toMatchObject({ calls: 2, refreshed: 1, failed_refreshes: 1, finished: true });
    expect(await stored()).toBe("1b-x 2a");
    api.failing.clear();
    expect(await replay({ failed: true })).toMatchObject({ calls: 1, refreshed: 1 });
    expect(await run()).toMatchObject({ calls: 0 });
    expect(spelled(await rowsIn(objects.path))).toBe("1a 1b-x 2a 2b");
    expect(new Set(api.calls.map(({ key }) => key)).size).toBe(4);
  });

  test("a live worker takes no answer from its cache for a refresh, and counts refreshes in its metrics", async () => {
    const api = await cityApi();
    const request = { url: `${api.url}/{id}{city}`, cache: { ttl: "1h" } };
    const { send, start, stored, name, logs } = await ofTopic(1, api, { request, monitor: { port: 0 } });
    const worker = start();
    for (const row of ["1a", "1b", "1a"]) {
      await send(row);
      await until(async () => (await stored().catch(() => "")) === row);
    }
    const { url } = logs.find((line) => line.url);
    expect(await (await fetch(new URL("/metrics", url))).text()).toMatch(/refreshes_total\{outcome="refreshed".*\} 2/);
    await worker.stop();
    expect(await query(`SELECT response_body FROM ${name}`)).toEqual([{ response_body: '{"nth":2}' }]);
  });

  test("two workers leave each id at its last record, however fast its records come", async () => {
    const api = await cityApi();
    const objects = { type: "s3", path: tempDir(), object: { interval: "100ms" } };
    const { send, start, stored, topic, name } = await ofTopic(2, api, { sinks: [CLICKHOUSE, objects] });
    const workers = [start(), start()];
    const round = (number, partition) =>
      range(10).map((id) => `${2 * id + partition}${"abc"[(number * id) % 3]}-n${number}`);
    for (const number of range(20))
      for (const partition of [0, 1]) await send(round(number, partition).join(" "), { partition });
    await until(async () => (await topic.committed(name)).join() === "200,200");
    await Promise.all(workers.map(({ stop }) => stop()));
    const last = [...round(19, 0), ...round(19, 1)].sort().join(" ");
    expect(await stored()).toBe(last);
    expect(spelled(currentOf(await rowsIn(objects.path)))).toBe(last);
    expect(new Set(api.calls.map(({ key }) => key)).size).toBe(api.calls.length);
  });
});

describe.skipIf(!POSTGRESQL.url || !CLICKHOUSE_URL)("refresh of a table", () => {
  const insert = (text, at) =>
    `INSERT INTO $T VALUES ${rowsOf(text).map(({ id, city, note }) => `(${id}, '${city}', '${note}', ${at})`)}`;
  const incremental = { column: "version" };

  test.skipIf(NO_PYTHON)("merges changed rows, and retries a refresh whose row the mark has passed", async () => {
    const [api, { sink, where }] = [await cityApi(), await LAKES["a folder"]()];
    const create = "CREATE TABLE $T (id int PRIMARY KEY, city text, note text, version int)";
    const table = await createTable(POSTGRESQL, `${create}; ${insert("1a 2a 3a 4a", 1)}`, { incremental });
    const { run } = people(api, { source: table.source, sinks: [CLICKHOUSE, { ...sink, strategy: "merge_upsert" }] });
    await run();
    api.failing.add("3b");
    await table.run(`DELETE FROM $T WHERE id < 4; ${insert("1b 2a-x 3b", 2)}; ${insert("5a", 3)}`);
    api.fresh();
    expect(await run()).toMatchObject({ refreshed: 1, updated: 1, failed_refreshes: 1 });
    expect(api.fresh()).toBe("1b 3b 5a");
    expect(spelled(await judge("read", where))).toBe("1b 2a-x 3a 4a 5a");

    api.failing.clear();
    expect(await run()).toMatchObject({ calls: 1, refreshed: 1, finished: true });
    expect(spelled(await judge("read", where))).toBe("1b 2a-x 3b 4a 5a");
  });

  test("refuses what could leave Iceberg with an earlier result", async () => {
    const [held, { sink }] = [gate(), await LAKES["a folder"]()];
    const api = await cityApi(async ({ id }) => void (id === "9a" && (await held.opened)));
    const create = "CREATE TABLE $T (id int, city text, note text, version int)";
    const more = {
      incremental: { ...incremental, overlap: 100 },
      split: { column: "version", width: 1, partitions: 1 },
    };
    const table = await createTable(POSTGRESQL, `${create}; ${insert("1a", 1)}; ${insert("9a", 5)}`, more);
    const { run, replay } = people(api, { source: table.source, sinks: [CLICKHOUSE, sink] });
    const running = run();
    // The replay is refused once the first range is staged.
    const outcome = () => replay({ failed: true }).catch(({ message }) => message);
    await until(() => api.counts.has("9a"));
    await until(async () => /is unfinished/.test(await outcome()), 200);
    held.open();
    await running;
    await table.run(`${insert("1b", 6)}; ${insert("1c", 9)}`);
    await expect(run()).rejects.toThrow('different ranges of "split"');
  });

  test("goes by the incremental column where rows share an id, and warns where nothing orders them", async () => {
    const api = await cityApi();
    const create = "CREATE TABLE $T (id int, city text, note text, version int)";
    const table = await createTable(POSTGRESQL, `${create}; ${insert("1b", 10)}; ${insert("1a 2a", 9)}`);
    const ordered = people(api, { source: { ...table.source, incremental: { ...incremental, overlap: 100 } } });
    await ordered.run();
    await table.run(insert("2c 2b", 11));
    await ordered.run();
    expect(api.fresh()).toBe("1b 2a 2c");
    // A row's own value goes back, within the overlap.
    await table.run("UPDATE $T SET city = 'd', version = 9 WHERE id = 1");
    await ordered.run();
    expect(await ordered.stored()).toBe("1d 2c");

    const unordered = people(api, { source: table.source });
    await unordered.run();
    expect(await unordered.run()).toMatchObject({ calls: 0 });
    expect(unordered.warnings().join()).toContain('rows that share an "id" have different values');
  });
});
