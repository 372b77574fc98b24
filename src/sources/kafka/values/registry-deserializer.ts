import { isDeepStrictEqual } from "node:util";
import { LRUCache } from "lru-cache";
import { atStart, Registry, type SchemaId, UnusableSchema } from "../../../clients/kafka/registry/registry.js";
import { unlessAborted, waitFor } from "../../../core/abort.js";
import { sleep } from "../../../core/clock.js";
import { messageOf, UsageError } from "../../../core/errors.js";
import { Outages } from "../../../core/outage.js";
import type { Runtime } from "../../../core/runtime.js";
import type { OnUnknownField } from "../../../formats/protobuf/decode.js";
import { messagesOf } from "../../../formats/protobuf/row-type.js";
import { type Content, fieldsOf, type Row, rowContent } from "../../../rows/row.js";
import { incompatibility } from "../../../types/evolution.js";
import type { RecordType } from "../../../types/type.js";
import type { Decoder, RegisteredSchema, SourceContext } from "../../spec.js";
import type { KafkaOptions } from "../options.js";
import { damaged, explained, jsonContent } from "./failures.js";
import { type Framing, framingOfHeaders, framingOfValue } from "./framing.js";
import { OtherMessage, protoReader } from "./proto-reader.js";
import { avroReader, unknownFieldWarner, withTypeName } from "./readers.js";
import { columnsOf, parseStored, type WriterSchema } from "./writer-schema.js";

/** A registry's replica may not know an id that was given out a moment ago. */
const UNKNOWN_ID = { tries: 4, gapMs: 500, rememberMs: 60_000 };
const FORMAT_NAMES = { avro: "Avro of its schema", protobuf: "Protobuf of its schema", json: "JSON", text: "text" };

export type ValueOptions = Pick<KafkaOptions, "format" | "message" | "registry" | "topic" | "columns"> &
  Pick<SourceContext, "declared" | "newest" | "onNewSchema">;

type FramedReader = (framing: Framing, value: Buffer) => Content;
type Eventually<T> = T | Promise<T>;

/** Reads each value with its writer schema. If the config has no schema, the newest schema defines the columns. */
export class RegistryDeserializer implements Decoder {
  private readonly registry: Registry;
  private readonly readers = new LRUCache<SchemaId, FramedReader>({ max: 1000 });
  private readonly outages: Outages;
  private readonly onUnknownField: OnUnknownField;
  private current: RegisteredSchema | undefined;
  /** A replay of failures does not open its decoder, as most failures need no registry. */
  private isOpen = false;

  constructor(
    registry: NonNullable<ValueOptions["registry"]>,
    private readonly options: ValueOptions,
    private readonly runtime: Runtime,
  ) {
    this.registry = new Registry(registry, options.topic, runtime);
    this.outages = new Outages(this.registry.description, runtime);
    this.onUnknownField = unknownFieldWarner(runtime.log);
    this.current = options.newest;
  }

  async open(): Promise<RecordType | undefined> {
    const { registry } = this;
    const { declared, columns } = this.options;
    this.current ??= await atStart(registry, this.latest(true));
    this.isOpen = true;
    const latest = this.current?.schema;
    const problem = columns && declared && latest && incompatibility(latest.fields, declared.fields);
    if (problem)
      throw new UsageError(`the source's schema cannot read the latest of ${registry.subjects.join(", ")}: ${problem}`);
    return latest;
  }

  read(value: Buffer, signal: AbortSignal, headers?: Buffer): Eventually<Content> {
    const inValue = framingOfValue(value);
    const inHeaders = headers && framingOfHeaders(value, headers);
    let content = this.readAs(inHeaders ?? inValue, value, signal);
    // A producer may have copied the headers of another record.
    if (inHeaders && inValue)
      content = then(content, (first) =>
        first.damage ? then(this.readAs(inValue, value, signal), (second) => (second.damage ? first : second)) : first,
      );
    if (!(content instanceof Promise) && !content.damage) return content;
    return then(content, (read) => explained(read, value, headers, this.options));
  }

  close(): Promise<void> {
    return this.registry.close();
  }

  private readAs(framing: Framing | undefined, value: Buffer, signal: AbortSignal): Eventually<Content> {
    if (framing)
      return (
        this.readers.get(framing.id)?.(framing, value) ??
        this.learn(framing.id, signal).then((read) => read(framing, value))
      );
    if (this.options.format === "json") return jsonContent(value);
    return damaged(value, "the row does not start with a schema id, as Confluent's wire format does");
  }

  /** The columns that the subjects' latest versions give. */
  private async latest(isStart = false): Promise<RegisteredSchema | undefined> {
    const { registry } = this;
    const { format, message, declared } = this.options;
    const schemas: WriterSchema[] = [];
    try {
      for (const subject of registry.subjects) {
        const stored = await registry.latest(subject);
        if (stored) schemas.push(parseStored(stored, format));
        else if (isStart && registry.subjects.length > 1)
          this.runtime.log("warn", `${registry.description} has no subject ${subject} yet`);
      }
      const [only, other] = messagesOf(declared) ?? [];
      const schema = columnsOf(schemas, other || registry.subjects.length > 1 ? undefined : (only?.name ?? message));
      return schema && { id: schemas.map(({ id }) => id).join(), schema };
    } catch (error) {
      if (!(error instanceof UnusableSchema)) throw error;
      throw new UsageError(`cannot use the latest schema of ${registry.subjects.join(", ")}: ${error.message}`);
    }
  }

  private async learn(id: SchemaId, signal: AbortSignal): Promise<FramedReader> {
    const writer = await this.lookUp(id, signal);
    if (typeof writer === "string") {
      const refuse: FramedReader = (_, value) => damaged(value, writer);
      this.readers.set(id, refuse, { ttl: UNKNOWN_ID.rememberMs });
      return refuse;
    }
    if (writer.avro || writer.proto) await this.followLatest(writer, signal);
    const decode = this.decoderOf(writer);
    const read: FramedReader = (framing, value) => {
      try {
        const content = decode(framing);
        // Older versions of rowcall stored these as failed rows, and the request_id of such a row comes from its bytes.
        const wasUnreadable = writer.avro && (writer.avro.events || framing.body === value);
        return wasUnreadable ? { ...content, identity: value.toString("base64") } : content;
      } catch (error) {
        const what = error instanceof OtherMessage ? "" : `the row is not ${FORMAT_NAMES[this.options.format]}: `;
        return damaged(value, what + messageOf(error).replace("the row is not JSON: ", ""));
      }
    };
    this.readers.set(id, read);
    return read;
  }

  /** Stops for new columns if there are any. They follow the subject's latest schema, so that a stray record changes nothing. */
  private async followLatest(writer: WriterSchema, signal: AbortSignal): Promise<void> {
    const { declared, columns, message, onNewSchema } = this.options;
    const { current } = this;
    const givesColumns = columns && !declared && onNewSchema;
    if ((!givesColumns && this.isOpen) || (current && current.id === String(writer.id))) return;
    const latest = await this.outages.waitOut(signal, () => unlessAborted(this.latest(), signal));
    this.isOpen = true;
    if (!givesColumns) {
      this.current = latest;
      return;
    }
    // With no subject, follow a higher id with the same record name.
    const own = latest ? undefined : unlessUnusable(() => columnsOf([writer], message));
    const isNewer = own && (!current || (Number(writer.id) > Number(current.id) && own.name === current.schema.name));
    const newest = latest ?? (isNewer ? { id: String(writer.id ?? 0), schema: own } : current);
    if (!newest || newest.id === current?.id) return;
    onNewSchema(newest);
    await waitFor(signal, () => undefined);
  }

  private decoderOf({ avro, proto }: WriterSchema): (framing: Framing) => Content {
    const { declared, columns, message } = this.options;
    const current = this.current?.schema;
    const schema = declared ?? current;
    const hasTypeName = !!(declared?.events ?? current?.events) || this.registry.subjects.length > 1;
    if (proto) return protoReader(proto, { schema, message, hasTypeName, isChecked: columns }, this.onUnknownField);
    if (!avro) return ({ body }) => checkedJson(body);
    // Decoded values skip coercion only if their schema is the same object that defines the columns.
    const plain = avroReader([declared, current].find((own) => isDeepStrictEqual(own, avro)) ?? avro, false);
    const read = hasTypeName && !avro.events ? withTypeName(plain, avro.name) : plain;
    return ({ body }) => read(body);
  }

  private async lookUp(id: SchemaId, signal: AbortSignal): Promise<WriterSchema | string> {
    try {
      for (let tries = 1; ; tries++) {
        const stored = await this.outages.waitOut(signal, () => unlessAborted(this.registry.byId(id), signal));
        if (stored) return parseStored(stored, this.options.format);
        const hint =
          id === 0 ? ". Apicurio's ids of 8 bytes start like this. Its serializer must put the id in a header" : "";
        if (tries === UNKNOWN_ID.tries)
          return `${this.registry.description} has no schema ${typeof id === "string" ? "with the " : ""}${id}${hint}`;
        await sleep(this.runtime.clock, UNKNOWN_ID.gapMs, signal);
      }
    } catch (error) {
      if (error instanceof UnusableSchema) return `the row's schema ${id} cannot be used: ${error.message}`;
      throw error;
    }
  }
}

/** Parsed once more here, so that a failed row keeps its whole value. */
function checkedJson(body: Buffer): Content {
  const content = rowContent(body);
  fieldsOf(content as Row);
  return content;
}

function unlessUnusable<T>(make: () => T): T | undefined {
  try {
    return make();
  } catch (error) {
    if (error instanceof UnusableSchema) return undefined;
    throw error;
  }
}

function then<T>(value: Eventually<T>, next: (value: T) => Eventually<T>): Eventually<T> {
  return value instanceof Promise ? value.then(next) : next(value);
}
