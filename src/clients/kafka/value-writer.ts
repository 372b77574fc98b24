import { systemClock } from "../../core/clock.js";
import { type Json, printJson } from "../../core/json.js";
import { decode } from "../../formats/avro/decode.js";
import { encodeMessage } from "../../formats/avro/encode.js";
import { AvroInput } from "../../formats/avro/input.js";
import { parseSchema } from "../../types/schema.js";
import { checkNames, toAvro } from "../../types/to-avro.js";
import type { RecordType } from "../../types/type.js";
import type { TopicOptions } from "./options.js";
import type { RegistryOptions } from "./registry/options.js";
import { atStart, Registry } from "./registry/registry.js";

/** Serializes a record's coerced values. */
type ValueWriter = (values: Json[]) => Buffer;

/** Registers the schema, if a registry is configured. */
export async function valueWriter(options: TopicOptions, schema: RecordType): Promise<ValueWriter> {
  // Goes through Avro, so that the JSON equals what reading an Avro topic would give.
  if (options.format === "json")
    return (values) => Buffer.from(decode(schema, new AvroInput(encodeMessage(schema, values))));
  checkNames(schema);
  if (!options.registry) return (values) => encodeMessage(schema, values);
  const frame = await withRegistry(options.registry, options.topic, (registry) =>
    registry.register(printJson(toAvro(schema))),
  );
  return (values) => Buffer.concat([frame, encodeMessage(schema, values)]);
}

/** The subject's latest schema. Undefined if it has none, or if that is no Avro record that stands alone. */
export async function registeredSchema({ registry, topic }: TopicOptions): Promise<RecordType | undefined> {
  const latest = registry && (await withRegistry(registry, topic, (client) => client.latest(client.subjects[0])));
  try {
    return latest && parseSchema(latest.text);
  } catch {
    return undefined;
  }
}

/** For `check --connect`. Only a registration could show the right to write, and it would change the subject. */
export async function verifyRegistry({ registry, topic }: TopicOptions): Promise<void> {
  if (registry) await withRegistry(registry, topic, (client) => client.latest(client.subjects[0]));
}

function withRegistry<T>(options: RegistryOptions, topic: string, use: (registry: Registry) => Promise<T>): Promise<T> {
  const registry = new Registry(options, topic, { clock: systemClock, log() {} });
  return atStart(registry, use(registry)).finally(() => registry.close());
}
