import type { Agent } from "undici";
import { FatalError, isOutageStatus, messageOf, OutageError, UsageError, unreachable } from "../../core/errors.js";
import { basicLogin } from "../../core/secrets.js";
import { parseSchema } from "../../types/schema.js";
import type { RecordType } from "../../types/type.js";
import type { RegistryOptions } from "./registry/options.js";

const TIMEOUT_MS = 10_000;
const MAX_REFERENCES = 100;
/** Ids are signed 32-bit integers. A registry answers a larger one as it does a wrong address. */
const MAX_ID = 2 ** 31 - 1;
/** Each Confluent schema context has its own ids. A subject names its context as in `:.staging:orders-value`. */
const CONTEXT = /^:\.[^:]*:/;
/** Error codes for a missing subject, version and schema. Any other 404 means a wrong URL. */
const NOT_FOUND_CODES = [40401, 40402, 40403];
/** Confluent's wire format: a zero, the schema's id, and the Avro bytes. */
export const FRAME_BYTES = 5;

interface SchemaEntry {
  id?: number;
  schema: string;
  schemaType?: string;
  references?: { subject: string; version: number }[];
}

/** The schema exists, but cannot be used as an Avro record. */
export class UnusableSchema extends Error {}

/** A client for Confluent's schema registry API. Throws an OutageError while the registry is down. */
export class Registry {
  readonly description: string;
  readonly subject: string;
  private readonly base: string;
  private readonly headers: Record<string, string> = { accept: "application/vnd.schemaregistry.v1+json" };
  private readonly tls: RegistryOptions["tls"];
  private dispatcher: Agent | undefined;

  constructor(options: RegistryOptions, topic: string) {
    const url = new URL(options.url);
    const { username = decodeURIComponent(url.username), password = decodeURIComponent(url.password) } = options;
    if (username) this.headers.authorization = `Basic ${basicLogin(username, password)}`;
    this.base = url.origin + url.pathname.replace(/\/$/, "");
    this.description = `the schema registry at ${this.base}`;
    this.subject = [options.subject].flat()[0] ?? `${topic}-value`;
    this.tls = options.tls;
  }

  async byId(id: number): Promise<RecordType | undefined> {
    if (id > MAX_ID) return undefined;
    const under = (subject: string): Promise<SchemaEntry | undefined> =>
      this.ask<SchemaEntry>(`/schemas/ids/${id}${subject && `?subject=${encodeURIComponent(subject)}`}`);
    // A topic may also hold records of other subjects, and their ids are in the same context.
    const entry = (await under(this.subject)) ?? (await under(contextOf(this.subject)));
    return entry && this.parse(entry);
  }

  async latest(): Promise<{ id: number; schema: RecordType } | undefined> {
    const entry = await this.ask<SchemaEntry>(`/subjects/${encodeURIComponent(this.subject)}/versions/latest`);
    return entry && { id: entry.id ?? 0, schema: await this.parse(entry) };
  }

  /** Registers the schema, and returns the five-byte prefix for its values. */
  async register(schema: string): Promise<Buffer> {
    const path = `/subjects/${encodeURIComponent(this.subject)}`;
    // Looking the schema up first needs no write permission.
    const entry =
      (await this.ask<SchemaEntry>(path, { schema })) ?? (await this.ask<SchemaEntry>(`${path}/versions`, { schema }));
    if (entry?.id === undefined)
      throw new FatalError(`${this.description} gave no id for the schema of ${this.subject}`);
    const frame = Buffer.alloc(FRAME_BYTES);
    frame.writeUInt32BE(entry.id, 1);
    return frame;
  }

  async close(): Promise<void> {
    await this.dispatcher?.destroy();
  }

  private async parse(entry: SchemaEntry): Promise<RecordType> {
    if ((entry.schemaType ?? "AVRO") !== "AVRO") throw new UnusableSchema(`it is ${entry.schemaType}, not Avro`);
    const [texts, seen] = [[] as string[], new Set<string>()];
    const gather = async ({ references }: SchemaEntry, parent: string): Promise<void> => {
      for (const { subject: named, version } of references ?? []) {
        const subject = contextOf(named) ? named : contextOf(parent) + named;
        const path = `/subjects/${encodeURIComponent(subject)}/versions/${version}`;
        if (seen.has(path) || seen.add(path).size > MAX_REFERENCES) continue;
        const referred = await this.ask<SchemaEntry>(path);
        if (!referred) throw new UnusableSchema(`it refers to version ${version} of ${subject}, which is gone`);
        await gather(referred, subject);
        texts.push(referred.schema);
      }
    };
    await gather(entry, this.subject);
    try {
      return parseSchema(entry.schema, texts);
    } catch (error) {
      throw new UnusableSchema(messageOf(error));
    }
  }

  private async ask<T>(path: string, content?: object): Promise<T | undefined> {
    // Most topics have no registry, and all of undici is slow to load.
    const { default: undici } = await import("undici");
    this.dispatcher ??= new undici.Agent({ connect: this.tls });
    let [status, text] = [0, ""];
    try {
      const answer = await undici.request(this.base + path, {
        method: content ? "POST" : "GET",
        headers: { ...this.headers, ...(content && { "content-type": "application/vnd.schemaregistry.v1+json" }) },
        body: content && JSON.stringify(content),
        dispatcher: this.dispatcher,
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      [status, text] = [answer.statusCode, await answer.body.text()];
    } catch (error) {
      throw new OutageError(messageOf(error));
    }
    if (isOutageStatus(status)) throw new OutageError(`HTTP ${status}`);
    let body: { error_code?: number; message?: string };
    try {
      body = JSON.parse(text) ?? {};
    } catch {
      throw new FatalError(`${this.description} answers HTTP ${status} with no JSON. Are its URL and login right?`);
    }
    if (status === 200) return body as T;
    if (status === 404 && NOT_FOUND_CODES.includes(body.error_code ?? 0)) return undefined;
    const refusal = status === 409 || status === 422 ? UsageError : FatalError;
    throw new refusal(`${this.description} answers HTTP ${status} for ${path}: ${body.message ?? ""}`);
  }
}

function contextOf(subject: string): string {
  return CONTEXT.exec(subject)?.[0] ?? "";
}

/** Makes a registry outage at startup fatal. */
export function atStart<T>(registry: Registry, work: Promise<T>): Promise<T> {
  return work.catch((error) => {
    if (error instanceof UnusableSchema)
      throw new UsageError(`cannot use the latest schema of ${registry.subject}: ${error.message}`);
    throw unreachable(registry.description, error);
  });
}
