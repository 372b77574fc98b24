import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { clickhouseServer } from "../../scripts/services/clickhouse.js";
import { kafkaServer } from "../../scripts/services/kafka.js";
import { minioServer } from "../../scripts/services/minio.js";
import { S3_KEYS } from "../../scripts/services/s3.js";
import { createStore } from "../../src/clients/object-store/open-store.js";
import type { ObjectStore } from "../../src/clients/object-store/store.js";
import { ParquetFile } from "../../src/formats/parquet/read.js";
import { bundledPath } from "../../src/types/schema.js";
import { tlsNginxServer } from "../apis.js";
import { type Pace, paceOf } from "../contenders.js";
import { inFolder, type Line, nodePeer, rowcall, type Timed, withServers } from "../harness.js";
import { paired } from "../paired.js";

const CONCURRENCY = 64;
/** The events' times advance about as fast as they are consumed, so the reports cost what they cost a live worker. */
const EVENTS_A_SECOND = 10_000;
const SCHEMA = bundledPath("user-event");
const BUCKET = { bucket: "flow", access_key: S3_KEYS.S3_ACCESS_KEY, secret_key: S3_KEYS.S3_SECRET_KEY };

/** A backlog of Avro events, a call over TLS for each, ClickHouse, Parquet objects on MinIO, and the minutes' reports. */
export function wholeFlow(rows = 400_000, rounds = 5): Promise<Line[]> {
  const work = async (dir: string, [api = "", brokers = "", url = "", endpoint = ""]: string[]): Promise<Line[]> => {
    const source = { type: "kafka", brokers, topic: "events", format: "avro", schema: SCHEMA };
    const own = (name: string, keys: object, ...args: string[]): Promise<Timed> => {
      const request = { url: `${api}/${name}/{user_id}` };
      writeFileSync(join(dir, "p.json"), JSON.stringify({ name, source, request, concurrency: CONCURRENCY, ...keys }));
      return rowcall(dir, ...args.toSpliced(1, 0, "p.json"));
    };
    const ask = async (body: string): Promise<string> => (await fetch(url, { method: "POST", body })).text();
    const storeOf = (prefix: string): Promise<ObjectStore> =>
      createStore({ ...BUCKET, endpoint, prefix, create_bucket: true, timeout: 30_000 });

    /** Each prefix, which follows the run's name, must end up with every row. So must the table. */
    const checked = (prefixes: string[], run: (name: string) => Promise<Timed>) => async (): Promise<Pace> => {
      const name = `run_${randomUUID().slice(0, 8)}`;
      const outcome = await run(name);
      const counts = [Number(await ask(`SELECT uniqExact(event_id) FROM ${name} WHERE http_status = 200`))];
      for (const prefix of prefixes) counts.push(await rowsIn(await storeOf(name + prefix)));
      if (counts.some((count) => count !== rows)) throw new Error(`${counts} of ${rows} rows were stored`);
      for (const table of [name, `${name}_raw`]) await ask(`DROP TABLE IF EXISTS ${table} SYNC`);
      return paceOf(outcome, rows);
    };

    const made = await storeOf("made");
    await made.make().finally(() => made.close());
    const times = ["--from", "2026-01-01T00:00", "--rate", `${EVENTS_A_SECOND}`];
    await own("fill", {}, "generate", "--count", `${rows}`, "--partitions", "1", ...times);
    const [clickhouse, s3] = [
      { type: "clickhouse", url },
      { type: "s3", endpoint, ...BUCKET },
    ];
    const toEnd = ["run", "--to-end", "--strict"];
    const runs = {
      rowcall: checked(["", "-reports"], (name) => own(name, { sinks: [clickhouse, s3], report: true }, ...toEnd)),
      "ClickHouse alone": checked([], (name) => own(name, { sinks: [clickhouse] }, ...toEnd)),
      "by hand": checked([""], (name) =>
        nodePeer("flow-by-hand.ts", api, `${rows}`, `${CONCURRENCY}`, brokers, "events", url, name, endpoint, SCHEMA),
      ),
    };
    return paired(runs, rounds);
  };
  return inFolder((dir) =>
    withServers([tlsNginxServer, kafkaServer, clickhouseServer, minioServer], (addresses) => work(dir, addresses)),
  );
}

async function rowsIn(store: ObjectStore): Promise<number> {
  let rows = 0;
  for await (const { key } of store.list("", undefined, true)) {
    const file = key.endsWith(".parquet") && (await store.file(key));
    if (file) rows += (await ParquetFile.open(file)).rowCount;
  }
  store.close();
  return rows;
}
