/** flow-by-hand.ts API ROWS CONCURRENCY BROKERS TOPIC CLICKHOUSE NAME S3 SCHEMA: by-hand.ts for Avro, with a Parquet object for each batch. */
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createClient } from "@clickhouse/client";
import avsc from "avsc";
import { type ColumnSource, parquetWriteBuffer } from "hyparquet-writer";
import kafkajs from "kafkajs";
import { Client } from "minio";
import { Pool } from "undici";
import { S3_KEYS } from "../../scripts/services/s3.js";
import { decompress } from "../../src/clients/kafka/compression.js";

type Row = Record<string, unknown>;

const COLUMNS: Record<string, [inClickhouse: string, inParquet: ColumnSource["type"]]> = {
  source_offset: ["Int64", "INT64"],
  event_id: ["UUID", "STRING"],
  user_id: ["UUID", "STRING"],
  session_id: ["UUID", "STRING"],
  event_type: ["String", "STRING"],
  event_timestamp: ["DateTime64(3)", "INT64"],
  request_latency_ms: ["Int32", "INT32"],
  status: ["String", "STRING"],
  error_code: ["Nullable(Int32)", "INT32"],
  product_id: ["Nullable(Int32)", "INT32"],
  http_status: ["Int32", "INT32"],
  response_headers: ["Map(String, String)", "JSON"],
  response_body: ["String", "STRING"],
};

const [api = "", rows, concurrency, brokers = "", topic = "", url, name = "", s3 = "", schema = ""] =
  process.argv.slice(2);
const type = avsc.Type.forSchema(JSON.parse(readFileSync(schema, "utf8")));
const { Snappy } = kafkajs.CompressionTypes;
kafkajs.CompressionCodecs[Snappy] = () => ({ decompress: async (packed: Buffer) => decompress(Snappy, packed) });
const pool = new Pool(api, { connections: Number(concurrency) });
const clickhouse = createClient({ url, clickhouse_settings: { async_insert: 0 } });
const { hostname, port } = new URL(s3);
const login = { accessKey: S3_KEYS.S3_ACCESS_KEY, secretKey: S3_KEYS.S3_SECRET_KEY, region: "us-east-1" };
const store = new Client({ endPoint: hostname, port: Number(port), useSSL: false, ...login });
const consumer = new kafkajs.Kafka({ brokers: [brokers], logLevel: kafkajs.logLevel.NOTHING }).consumer({
  groupId: name,
  // About 10,000 rows a batch.
  maxBytesPerPartition: 1 << 20,
  sessionTimeout: 60_000,
});

async function call({ value, offset }: kafkajs.KafkaMessage): Promise<Row> {
  const row: Row = type.fromBuffer(value as Buffer);
  for (let attempt = 1; ; attempt++) {
    const { statusCode, headers, body } = await pool.request({ method: "GET", path: `/${name}/${row.user_id}` });
    const answer = { http_status: statusCode, response_headers: headers, response_body: await body.text() };
    if (statusCode < 500 || attempt === 5) return Object.assign(row, answer, { source_offset: Number(offset) });
    await sleep(100 * attempt);
  }
}

function parquetOf(values: Row[]): Buffer {
  const columnData = Object.entries(COLUMNS).map(([column, [, kind]]) => ({
    name: column,
    type: kind,
    data: values.map((row) => (kind === "INT64" ? BigInt(row[column] as number) : row[column])),
  }));
  return Buffer.from(parquetWriteBuffer({ columnData }));
}

const columns = Object.entries(COLUMNS).map(([column, [kind]]) => `${column} ${kind}`);
await clickhouse.command({
  query: `CREATE TABLE ${name} (${columns}) ENGINE = ReplacingMergeTree ORDER BY source_offset`,
});
await consumer.subscribe({ topic, fromBeginning: true });
await consumer.run({
  autoCommit: false,
  async eachBatch({ batch: { messages, partition } }): Promise<void> {
    const values: Row[] = [];
    const waiting = messages.values();
    const lane = async (): Promise<void> => {
      for (const message of waiting) values.push(await call(message));
    };
    await Promise.all(Array.from({ length: Number(concurrency) }, lane));
    await Promise.all([
      clickhouse.insert({ table: name, values, format: "JSONEachRow" }),
      store.putObject("flow", `${name}/${messages[0]?.offset}.parquet`, parquetOf(values)),
    ]);
    const next = Number(messages.at(-1)?.offset) + 1;
    await consumer.commitOffsets([{ topic, partition, offset: `${next}` }]);
    console.error(JSON.stringify({ msg: "batch stored", rows: values.length }));
    if (next === Number(rows)) process.exit();
  },
});
