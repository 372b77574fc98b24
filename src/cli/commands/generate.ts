import { randomInt } from "node:crypto";
import { once } from "node:events";
import { Producer } from "../../clients/kafka/producer.js";
import { valueWriter } from "../../clients/kafka/value-writer.js";
import { checkConfig } from "../../config/load.js";
import { configSchema } from "../../config/schema.js";
import { UsageError } from "../../core/errors.js";
import type { Json, JsonObject } from "../../core/json.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import type { Plan } from "../../plan/plan.js";
import { parseTime } from "../../report/times.js";
import { CoercionError, coerce } from "../../types/coerce.js";
import { bundledPath, bundledSchema } from "../../types/schema.js";
import type { RecordType } from "../../types/type.js";
import { EXIT } from "../exit-code.js";
import { eventTimes } from "../generate/pace.js";
import { userEvents } from "../generate/user-events.js";
import { stopSignal } from "../stop-signal.js";
import { withLoaded, withPlan } from "../with-plan.js";

const DEFAULT_RATE = 100;

interface GenerateFlags {
  count?: number;
  rate?: number;
  from?: string;
  seed?: number;
  partitions?: number;
  brokers?: string;
  topic?: string;
  format?: string;
  registry?: string;
}

type Write = (events: JsonObject[]) => Promise<unknown>;

export async function generate(file: string | undefined, flags: GenerateFlags): Promise<number> {
  const { brokers, topic, format, registry } = flags;
  const namesTopic = [brokers, topic, format, registry].some((flag) => flag !== undefined);
  if (file && namesTopic) throw new UsageError("give either a config, or --brokers and --topic");
  if (file) return withPlan(file, (plan, runtime) => toTopic(plan, flags, runtime));
  if (namesTopic) {
    if (!brokers || !topic) throw new UsageError("writing to Kafka needs both --brokers and --topic");
    const source = { type: "kafka", brokers, topic, registry, format: format ?? (registry ? "avro" : "json") };
    const config = { name: "generate", source: { ...source, schema: bundledPath("user-event") } };
    const loaded = checkConfig(config, process.cwd(), process.env, configSchema, { locate: () => "the flags" });
    return withLoaded(loaded, (plan, runtime) => toTopic(plan, flags, runtime));
  }
  const schema = bundledSchema("user-event");
  const print: Write = async (events) => {
    for (const event of events) checked(schema, event);
    const lines = events.map((event) => `${JSON.stringify(event)}\n`);
    return process.stdout.write(lines.join("")) || once(process.stdout, "drain");
  };
  await produce(flags, print, stopSignal());
  return EXIT.finished;
}

async function toTopic(
  { source: { producerOptions }, schema = bundledSchema("user-event") }: Plan,
  flags: GenerateFlags,
  runtime: Runtime,
): Promise<number> {
  const source = producerOptions?.();
  if (!source)
    throw new UsageError(
      'the config\'s source is no topic. Write a file with "rowcall generate --count 1000 > events.jsonl".',
    );
  checked(schema, userEvents(0)(Date.now()));
  const stop = stopSignal();
  const producer = new Producer({ ...source, compression: "snappy", partitions: flags.partitions }, runtime);
  const outages = new Outages("Kafka", runtime);
  try {
    const encode = await valueWriter(source, schema);
    await producer.open(true);
    const send: Write = (events) => {
      const messages = events.map((event) => ({
        key: Buffer.from(event.user_id as string),
        value: encode(checked(schema, event)),
      }));
      return outages.waitOut(stop, () => producer.send(messages));
    };
    console.error(`Wrote ${await produce(flags, send, stop)} events to ${source.topic}.`);
    return EXIT.finished;
  } catch (error) {
    if (error !== stop.reason) throw error;
    return EXIT.unfinished;
  } finally {
    producer.close();
  }
}

async function produce(flags: GenerateFlags, write: Write, stop: AbortSignal): Promise<number> {
  const { count = Number.POSITIVE_INFINITY, seed = randomInt(2 ** 47) } = flags;
  const rate = flags.rate ?? (flags.count && !flags.from ? undefined : DEFAULT_RATE);
  const from = flags.from === undefined ? undefined : parseTime(flags.from, "--from", "UTC");
  const eventAt = userEvents(seed);
  let written = 0;
  for await (const times of eventTimes({ count, rate, from }, stop)) {
    await write(times.map(eventAt));
    written += times.length;
  }
  return written;
}

function checked(schema: RecordType, event: JsonObject): Json[] {
  try {
    return Object.values(coerce(schema, event) as JsonObject);
  } catch (error) {
    if (!(error instanceof CoercionError)) throw error;
    throw new UsageError(`the schema does not take user events: ${error.explain("an event")}`);
  }
}
