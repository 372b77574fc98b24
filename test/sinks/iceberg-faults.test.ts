import { createServer, request } from "node:http";
import { describe, expect, onTestFinished, test } from "vitest";
import { idsTable, POSTGRESQL } from "../support/databases.js";
import { byId, LAKES, NO_CATALOG, useJudge } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { uniqueName } from "../support/project.js";
import { jsonl, localProject } from "../support/run.js";
import { NO_S3, s3Proxy } from "../support/s3.js";
import { record } from "../support/schemas.js";
import { range } from "../support/wait.js";

const judge = useJudge();
const source = { type: "file", path: "rows.jsonl", schema: "row.avsc" };
const idsIn = async (where) => byId(await judge("read", where)).map(({ id }) => Number(id));

/** Two loads, of which the second has the id 2 again. */
async function loadTwice(sink) {
  const { run, write } = localProject(
    { source, sinks: [sink] },
    { "row.avsc": JSON.stringify(record({ id: "long" })) },
  );
  for (const ids of [
    [1, 2],
    [2, 3],
  ]) {
    write("rows.jsonl", jsonl(ids.map((id) => ({ id }))));
    expect(await run()).toMatchObject({ ok: 2, finished: true });
  }
}

async function expectEachCommitOnce(where, rows = [2, 4]) {
  expect(await idsIn(where)).toEqual([1, 2, 2, 3]);
  expect(await judge("history", where)).toEqual({ rows, branches: ["main"] });
}

/** Stands before the catalog. `meddle` gets each POST's path and body, and may name a fault. */
async function catalogProxy(target, meddle) {
  const server = createServer(async (incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const body = Buffer.concat(await incoming.toArray());
    const send = (onAnswer) =>
      request(target + url, { method, headers }, onAnswer)
        .on("error", () => outgoing.destroy())
        .end(body);
    const fault = method === "POST" ? await meddle(url, body.toString(), send) : undefined;
    if (fault === "a reset before it") return void outgoing.destroy();
    if (fault === "a 503 before it") return void outgoing.writeHead(503).end();
    send((answer) => {
      if (fault === "a reset after it") answer.resume().on("end", () => outgoing.destroy());
      else if (fault === "a 500 after it") answer.resume().on("end", () => outgoing.writeHead(500).end());
      else if (fault === "a 409 after it") answer.resume().on("end", () => outgoing.writeHead(409).end());
      else answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
    });
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Says true the first time that it is given a value. */
function firstTime() {
  const seen = new Set();
  return (value) => !seen.has(value) && !!seen.add(value);
}

/** What a request to the catalog would do, whichever try it is: its path, and the checkpoint that it sets. */
const purposeOf = (url, body) =>
  url + JSON.stringify(JSON.parse(body).updates?.find(({ action }) => action === "set-properties"));

describe.skipIf(NO_S3 || NO_PYTHON)("Iceberg on S3", () => {
  test("makes its bucket on request", async () => {
    const [{ sink }, bucket] = [await LAKES.S3(), uniqueName().replace("_", "-")];
    await expect(loadTwice({ ...sink, bucket })).rejects.toThrow(`there is no bucket "${bucket}"`);
    await loadTwice({ ...sink, bucket, create_bucket: true });
    await expectEachCommitOnce(`s3://${bucket}/${sink.prefix}/shop/rows`);
  });

  test.each([
    ["loses its answer", "lose the answer"],
    ["is stored, and answered with a 500", () => 500],
    ["is refused with a 503", 503],
  ])("makes each commit once where the first put of each kind of file %s", async (_, fault) => {
    const { sink, where } = await LAKES.S3();
    const isFirst = firstTime();
    const kinds = [];
    const endpoint = await s3Proxy(({ method, url }) => {
      const kind = /v\d+\.metadata|version-hint|snap-|\.parquet|\.avro/.exec(url)?.[0];
      return method === "PUT" && isFirst(kind) && kinds.push(kind) ? fault : undefined;
    });
    await loadTwice({ ...sink, endpoint });
    expect(kinds).toHaveLength(9);
    await expectEachCommitOnce(where);
  });

  test.skipIf(!POSTGRESQL.url)("commits each range of a table once where its answer is a 500", async () => {
    const [{ sink, where }, isFirst] = [await LAKES.S3(), firstTime()];
    const table = await idsTable(POSTGRESQL, 40, { split: { column: "id", width: 20, partitions: 2 } });
    const unsettled = new Set();
    let unknown = 0;
    const endpoint = await s3Proxy(({ method, url }) => {
      if (method === "PUT" && /v[2-9]\.metadata/.test(url) && isFirst(url) && unsettled.add(url)) return () => 500;
      // The read that would settle the put fails too, so the outcome stays unknown until the table is loaded again.
      return method === "HEAD" && unsettled.delete(url) && ++unknown ? 503 : undefined;
    });
    await localProject({ source: table.source, sinks: [{ ...sink, endpoint }] }).run();
    // Four ranges, and the commit that publishes them.
    expect(unknown).toBe(5);
    expect(await idsIn(where)).toEqual(range(40));
    expect(await judge("history", where)).toEqual({ rows: [40], branches: ["main"] });
  });

  test("refuses a store that ignores If-None-Match", async () => {
    const { sink } = await LAKES.S3();
    const endpoint = await s3Proxy(({ method }) => (method === "PUT" ? () => 200 : undefined));
    await expect(loadTwice({ ...sink, endpoint })).rejects.toThrow("ignores If-None-Match");
  });
});

describe.skipIf(NO_CATALOG || NO_PYTHON)("Iceberg with a REST catalog", () => {
  const loadThrough = async ({ sink }, meddle) =>
    loadTwice({ ...sink, catalog: { ...sink.catalog, url: await catalogProxy(sink.catalog.url, meddle) } });

  test.each(["a reset before it", "a 503 before it", "a reset after it", "a 500 after it", "a 409 after it"])(
    "makes each commit once where its first try meets %s",
    async (fault) => {
      const [lake, isFirst] = [await LAKES["a REST catalog"](), firstTime()];
      let faults = 0;
      await loadThrough(lake, (url, body) => (isFirst(purposeOf(url, body)) && ++faults ? fault : undefined));
      // The namespace, the table, its empty snapshot, and two commits for each load.
      expect(faults).toBe(7);
      await expectEachCommitOnce(lake.where, [0, 2, 4]);
    },
  );

  test("is not started where the catalog keeps failing to make the table", async () => {
    await expect(loadThrough(await LAKES["a REST catalog"](), () => "a 503 before it")).rejects.toThrow(
      /^cannot reach .*HTTP 503/,
    );
  });

  test("makes each commit once where a try that was given up arrives just before the next", async () => {
    const [lake, isFirst] = [await LAKES["a REST catalog"](), firstTime()];
    let [late, arrivals] = [undefined, 0];
    await loadThrough(lake, async (url, body, send) => {
      if (!JSON.parse(body).updates) return undefined;
      if (isFirst(purposeOf(url, body))) {
        late = send;
        return "a reset before it";
      }
      await new Promise((resolve) => late((answer) => answer.resume().on("end", resolve)));
      arrivals++;
      return undefined;
    });
    expect(arrivals).toBe(5);
    await expectEachCommitOnce(lake.where, [0, 2, 4]);
  });
});
