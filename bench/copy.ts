import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import protobufjs from "protobufjs";
import { clickhouseServer } from "../scripts/services/clickhouse.js";
import { kafkaServer } from "../scripts/services/kafka.js";
import { userEvents } from "../src/cli/generate/user-events.js";
import { Producer } from "../src/clients/kafka/producer.js";
import { bundledPath } from "../src/types/schema.js";
import { inFolder, inTurn, type Line, nodePeer, rowcall, type Timed, withServers } from "./harness.js";
import { paired } from "./paired.js";

/** Enough to make a process's start a small part of its processor time. */
const ROWS = 2_000_000;
const AVRO = { topic: "events", format: "avro", schema: bundledPath("user-event") };
const PROTOBUF = { topic: "events-protobuf", format: "protobuf", schema: "user-event.proto" };
/** The fields of schemas/user-event.avsc. */
const USER_EVENT = `syntax = "proto3";
  import "google/protobuf/timestamp.proto";
  message UserEvent {
    string event_id = 1; string user_id = 2; string session_id = 3; EventType event_type = 4;
    google.protobuf.Timestamp event_timestamp = 5; int32 request_latency_ms = 6; Status status = 7;
    optional int32 error_code = 8; optional int32 product_id = 9;
  }
  enum EventType { VIEW_PRODUCT = 0; ADD_TO_CART = 1; CHECKOUT = 2; PAYMENT = 3; SEARCH = 4; }
  enum Status { SUCCESS = 0; ERROR = 1; }`;

type Rates = Record<"cpu" | "wall" | "mb", number>;

interface Setting {
  dir: string;
  brokers: string;
  url: string;
  /** Runs `run` with a new table's name, and checks that the table has every row. */
  checked(run: (name: string) => Promise<Timed>): Promise<Rates>;
  copyOf(source: object): Promise<Rates>;
}

/** Starts the servers, and fills the Avro topic. */
function withEvents(work: (setting: Setting) => Promise<Line[]>): Promise<Line[]> {
  const prepare = async (dir: string, [brokers = "", url = ""]: string[]): Promise<Line[]> => {
    const own = (name: string, keys: object, command: string, ...flags: string[]): Promise<Timed> => {
      const source = { type: "kafka", brokers, ...keys };
      writeFileSync(join(dir, "p.json"), JSON.stringify({ name, source, sinks: [{ type: "clickhouse", url }] }));
      return rowcall(dir, command, "p.json", ...flags);
    };
    const ask = async (body: string): Promise<string> => (await fetch(url, { method: "POST", body })).text();
    const checked: Setting["checked"] = async (run) => {
      const name = `run_${randomUUID().slice(0, 8)}`;
      const { cpuSeconds, seconds, peakMb } = await run(name);
      const count = await ask(`SELECT uniqExact(event_id) FROM ${name}`);
      if (Number(count) !== ROWS) throw new Error(`${count} of ${ROWS} rows were stored`);
      for (const table of [name, `${name}_raw`]) await ask(`DROP TABLE IF EXISTS ${table} SYNC`);
      return { cpu: ROWS / cpuSeconds, wall: ROWS / seconds, mb: peakMb };
    };
    await own("fill", AVRO, "generate", "--count", `${ROWS}`, "--partitions", "3");
    const copyOf = (source: object) => checked((name) => own(name, source, "run", "--to-end", "--strict"));
    return work({ dir, brokers, url, checked, copyOf });
  };
  return inFolder((dir) => withServers([kafkaServer, clickhouseServer], (addresses) => prepare(dir, addresses)));
}

/** User events from an Avro topic to a ClickHouse server, with no request. */
export function copy(): Promise<Line[]> {
  return withEvents(async ({ brokers, url, checked, copyOf }) => {
    const { topic, schema } = AVRO;
    const medians = await inTurn({
      rowcall: () => copyOf(AVRO),
      "by hand": () => checked((name) => nodePeer("copy-by-hand.ts", schema, `${ROWS}`, brokers, topic, url, name)),
    });
    return Object.entries(medians).map(([who, { cpu, wall, mb }]) => ({
      who,
      "rows a second of worker CPU": Math.round(cpu),
      "rowcall ÷ this": (medians.rowcall.cpu / cpu).toFixed(2),
      "rows a second": Math.round(wall),
      "peak MB": mb,
    }));
  });
}

/** The same copy from a topic of Protobuf, against Avro. */
export function protobuf(): Promise<Line[]> {
  return withEvents(async ({ dir, brokers, copyOf }) => {
    await fillProtobuf(dir, brokers);
    const pace = (source: object) => async () => {
      const { cpu, wall, mb } = await copyOf(source);
      return { whole: cpu, steady: wall, peakMb: mb };
    };
    const lines = await paired({ rowcall: pace(PROTOBUF), Avro: pace(AVRO) });
    return lines.map((line) => {
      const [who, cpu, ratio, range, wallRatio, mb] = Object.values(line);
      return {
        who: who === "rowcall" ? "Protobuf" : `${who}`,
        "rows a second of worker CPU": `${cpu}`,
        "Protobuf ÷ this": `${ratio}, from ${range}`,
        "the same by the clock": `${wallRatio}`,
        "peak MB": `${mb}`,
      };
    });
  });
}

async function fillProtobuf(dir: string, brokers: string): Promise<void> {
  const path = join(dir, PROTOBUF.schema);
  writeFileSync(path, USER_EVENT);
  const type = new protobufjs.Root().loadSync(path, { keepCase: true }).lookupType("UserEvent");
  const eventAt = userEvents(1);
  const record = (now: number) => {
    const event = eventAt(now);
    const event_timestamp = { seconds: Math.floor(now / 1000), nanos: (now % 1000) * 1e6 };
    const value = Buffer.from(type.encode(type.fromObject({ ...event, event_timestamp })).finish());
    return { key: Buffer.from(`${event.user_id}`), value };
  };
  const producer = new Producer({
    brokers: [brokers],
    topic: PROTOBUF.topic,
    tls: undefined,
    compression: "snappy",
    partitions: 3,
  });
  try {
    await producer.open(true);
    // As `generate` does it: in batches of 5,000 with one time.
    for (let sent = 0; sent < ROWS; sent += 5000) await producer.send(new Array(5000).fill(Date.now()).map(record));
  } finally {
    producer.close();
  }
}
