// What sinks.test.ts needs to know of each sink. A fixture has:
//
//   type, name, skip
//   has         The sink's abilities and traits. The suite checks this list, and picks its tests by it.
//   with        By trait: the options that turn on a further trait.
//   config      Further keys of the pipeline.
//   readsTopic  The pipeline reads a topic in place of a file.
//   isRemote    The sink has a server, which `place` reaches through `link`. The suite then tests outages.
//   weaker      Where the sink may promise less, and why.
//   place       Makes a new, empty place. It gives the config's `sink` section, and ways to look there without the sink:
//                 held()     The results that a user would read.
//                 inserts()  Every result that was written, if `held` hides repeats.
//                 traces()   Whatever exists there.

import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Connection } from "../../src/sinks/clickhouse/connection.js";
import { CLICKHOUSE_URL, query } from "../support/clickhouse.js";
import { BROKERS, topicNamed } from "../support/kafka.js";
import { LAKES, NO_CATALOG } from "../support/lake.js";
import { NO_PYTHON } from "../support/peer.js";
import { jsonLines, tempDir, uniqueName } from "../support/project.js";
import { NO_S3, rowsIn, s3Place } from "../support/s3.js";

const filesIn = (dir) => (existsSync(dir) ? readdirSync(dir, { recursive: true }) : []);

/** Embedded ClickHouse has no address, so the suite asks only while the sink is closed. */
async function queryFolder(folder, sql) {
  const connection = await Connection.open({ folder });
  const lines = await connection.column(`${sql} FORMAT JSONEachRow`).finally(() => connection.close());
  return jsonLines(lines.join("\n"));
}

function clickhouse(where, by) {
  const isEmbedded = where === "embedded";
  return {
    type: "clickhouse",
    name: `ClickHouse, ${where}, by ${by}`,
    skip: !isEmbedded && !CLICKHOUSE_URL,
    has: ["Ledger", "ResultReader", "Queryable", "leaderRank", "findsById", "isQueryable", "takesRetention"].concat(
      isEmbedded ? "isSingleProcess" : [],
    ),
    config: by === "id" ? { id: "id" } : {},
    isRemote: !isEmbedded,
    async place({ link, dir, name }) {
      const ask = (sql) => (isEmbedded ? queryFolder(join(dir, ".rowcall/v1", name), sql) : query(sql));
      return {
        sink: { type: "clickhouse", url: isEmbedded ? undefined : await link.to(CLICKHOUSE_URL) },
        held: () => ask(`SELECT * FROM "${name}"`),
        inserts: () => ask(`SELECT * FROM "${name}_raw"`),
        traces: () => ask(`SELECT name FROM system.tables WHERE name LIKE '${name}%'`),
      };
    },
  };
}

function s3(where, format) {
  return {
    type: "s3",
    name: `S3, ${format} in ${where}`,
    skip: where === "MinIO" && NO_S3,
    has: ["Ledger", "ResultReader", "leaderRank"],
    isRemote: where === "MinIO",
    async place({ link }) {
      if (where === "a folder") {
        const path = join(tempDir(), "bucket");
        return { sink: { type: "s3", format, path }, held: () => rowsIn(path), traces: () => filesIn(path) };
      }
      const { options, download, keys } = await s3Place();
      return {
        sink: { type: "s3", format, ...options, endpoint: await link.to(options.endpoint) },
        held: async () => rowsIn(await download()),
        traces: keys,
      };
    },
  };
}

function kafka(hasSentLog) {
  return {
    type: "kafka",
    name: `a topic, ${hasSentLog ? "with" : "without"} the sent log`,
    skip: !BROKERS,
    has: hasSentLog ? ["Ledger", "topic"] : ["topic"],
    with: hasSentLog ? { readsFields: { key: "user" } } : {},
    // Only a source that commits no offsets gets the sent log.
    readsTopic: !hasSentLog,
    isRemote: true,
    weaker: {
      atLeastOnce: "a topic cannot be asked what it holds, so another writer sends the same rows again",
      onePartition: hasSentLog && "the sent log is for a file, and has one entry for each offset",
      localLedger: hasSentLog && "the sent log is in the data folder, and answers while Kafka is away",
      knowsLastSent: "a topic gets every result that it is given, and the sent log notes the last one",
    },
    async place({ link }) {
      const topic = topicNamed(uniqueName());
      return {
        sink: { type: "kafka", brokers: await link.toKafka(BROKERS), topic: topic.name, partitions: 2 },
        held: async () => (await topic.records()).map(({ value }) => JSON.parse(value)),
        traces: async () => (await topic.admin((admin) => admin.listTopics())).filter((one) => one === topic.name),
      };
    },
  };
}

function iceberg(lake, skip) {
  return {
    type: "iceberg",
    name: `Iceberg in ${lake}`,
    skip: skip || NO_PYTHON,
    has: ["Ledger", "LoadTaker", "addsRepeats", "commitsRanges", "storesRowsAlone"],
    with: { replacesAllBy: { strategy: "insert_overwrite" }, needsPrimaryKey: { strategy: "merge_upsert" } },
    isRemote: lake !== "a folder",
    weaker: {
      knowsOnlyOffsets: "the checkpoint lists offsets, so each stored row counts as a success of this run's revision",
    },
    async place({ link, judge }) {
      const { sink, where } = await LAKES[lake]();
      const endpoint = sink.endpoint && (await link.to(sink.endpoint));
      const catalog = sink.catalog && { ...sink.catalog, url: await link.to(sink.catalog.url) };
      const traces = {
        "a folder": () => filesIn(sink.path),
        S3: async () => (await s3Place(sink.prefix)).keys(),
        "a REST catalog": () => judge("tables", where.split(".")[0]),
      }[lake];
      return { sink: { ...sink, endpoint, catalog }, held: () => judge("read", where), traces };
    },
  };
}

const example = {
  type: "folder",
  name: "the example sink",
  has: ["Ledger", "ResultReader", "leaderRank", "findsById"],
  async place() {
    const path = join(tempDir(), "results");
    const held = () => filesIn(path).map((name) => JSON.parse(readFileSync(join(path, name), "utf8")));
    return { sink: { type: "folder", path }, held, traces: () => (existsSync(path) ? [path] : []) };
  },
};

export const SINK_FIXTURES = [
  ...["embedded", "on a server"].flatMap((where) => ["position", "id"].map((by) => clickhouse(where, by))),
  ...["a folder", "MinIO"].flatMap((where) => ["parquet", "avro"].map((format) => s3(where, format))),
  kafka(true),
  kafka(false),
  iceberg("a folder", false),
  iceberg("S3", NO_S3),
  iceberg("a REST catalog", NO_CATALOG),
  example,
];

/** The `link` that leads straight to each server. */
export const DIRECT = { to: (url) => url, toKafka: (brokers) => brokers };
