// A client for Confluent's schema registry API, which other registries serve too. connection.ts logs in.

import { FatalError, UsageError, unreachable } from "../../../core/errors.js";
import type { Runtime } from "../../../core/runtime.js";
import { jsonOf, RegistryConnection } from "./connection.js";
import type { RegistryOptions } from "./options.js";

const MAX_REFERENCES = 1000;
/** Ids are signed 32-bit integers. A registry answers a larger one as it does a wrong address. */
const MAX_ID = 2 ** 31 - 1;
/** Each Confluent schema context has its own ids. A subject names its context as in `:.staging:orders-value`. */
const CONTEXT = /^:\.[^:]*:/;
/** Error codes for a missing subject, version and schema. Any other 404 means a wrong URL. */
const NOT_FOUND_CODES = [40401, 40402, 40403];
/** Apicurio serves its own API beside Confluent's. */
const APICURIO = /\/ccompat\/v\d+$/;
/** Confluent's wire format: a zero, the schema's id, and the value. */
export const FRAME_BYTES = 5;

/** A number is Confluent's id, which Apicurio calls a content id. */
export type SchemaId = number | `guid ${string}` | `globalId ${string}`;

export interface StoredSchema {
  id: number | undefined;
  /** AVRO, PROTOBUF or JSON. Apicurio's own API does not say. */
  type: string | undefined;
  text: string;
  /** All that it refers to, also through others. Each comes after those that it refers to. */
  references: { name: string; text: string }[];
}

interface Entry {
  id?: number;
  schema: string;
  schemaType?: string;
  references?: { name: string; subject: string; version: number }[];
}

/** A schema, and the ways to those that it refers to. */
interface Linked {
  text: string;
  links: { name: string; description: string; follow(): Promise<Linked | undefined> }[];
}

/** The schema exists, but records cannot be read with it. */
export class UnusableSchema extends Error {}

/** Throws an OutageError while the registry is down. */
export class Registry {
  readonly description: string;
  readonly subjects: [string, ...string[]];
  private readonly connection: RegistryConnection;

  constructor(options: RegistryOptions, topic: string, runtime: Runtime) {
    this.connection = new RegistryConnection(options, runtime);
    this.description = this.connection.description;
    this.subjects = [options.subject ?? `${topic}-value`].flat() as Registry["subjects"];
  }

  async byId(id: SchemaId): Promise<StoredSchema | undefined> {
    const [subject] = this.subjects;
    if (typeof id === "string") {
      const [kind, key] = id.split(" ");
      if (kind === "globalId") return this.byGlobalId(`/ids/globalIds/${key}`);
      // A registry from before GUIDs does not know this path.
      return this.stored(await this.ask(`/schemas/guids/${key}`, undefined, true), subject);
    }
    if (id > MAX_ID) return undefined;
    const under = (name: string): Promise<Entry | undefined> =>
      this.ask(`/schemas/ids/${id}${name && `?subject=${encodeURIComponent(name)}`}`);
    // A topic may also hold records of other subjects, and their ids are in the same context.
    const entry = (await under(subject)) ?? (await under(contextOf(subject)));
    return this.stored(entry && { ...entry, id }, subject);
  }

  async latest(subject: string): Promise<StoredSchema | undefined> {
    return this.stored(await this.ask(versionPath(subject, "latest")), subject);
  }

  /** Registers an Avro schema, and returns the five-byte prefix for its values. */
  async register(schema: string): Promise<Buffer> {
    const [subject] = this.subjects;
    const path = `/subjects/${encodeURIComponent(subject)}`;
    // Looking the schema up first needs no write permission.
    const entry = (await this.ask(path, { schema })) ?? (await this.ask(`${path}/versions`, { schema }));
    if (entry?.id === undefined) throw new FatalError(`${this.description} gave no id for the schema of ${subject}`);
    const frame = Buffer.alloc(FRAME_BYTES);
    frame.writeUInt32BE(entry.id, 1);
    return frame;
  }

  close(): Promise<void> {
    return this.connection.close();
  }

  private async stored(entry: Entry | undefined, subject: string): Promise<StoredSchema | undefined> {
    const linked = ({ schema, references }: Entry, parent: string): Linked => ({
      text: schema,
      links: (references ?? []).map(({ name, subject: named, version }) => {
        const own = contextOf(named) ? named : contextOf(parent) + named;
        const follow = () => this.ask(versionPath(own, version)).then((found) => found && linked(found, own));
        return { name, description: `version ${version} of ${own}`, follow };
      }),
    });
    return entry && { id: entry.id, type: entry.schemaType ?? "AVRO", ...(await gathered(linked(entry, subject))) };
  }

  private async byGlobalId(path: string): Promise<StoredSchema | undefined> {
    const { connection, description } = this;
    if (!APICURIO.test(connection.base))
      throw new UnusableSchema(`that is an id of Apicurio's, and the registry's URL does not end in /apis/ccompat/vN`);
    const get = async (at: string): Promise<string | undefined> => {
      const { status, text } = await connection.call(connection.base.replace(APICURIO, "/registry/v2") + at);
      if (status !== 200 && status !== 404) throw new FatalError(`${description} answers HTTP ${status} for ${at}`);
      return status === 200 ? text : undefined;
    };
    const linked = async (at: string): Promise<Linked | undefined> => {
      const text = await get(at);
      if (text === undefined) return undefined;
      const references: Record<string, string | null>[] = JSON.parse((await get(`${at}/references`)) ?? "[]");
      const links = references.map(({ name, groupId, artifactId, version }) => {
        const [group, artifact, own] = [groupId ?? "default", artifactId, version].map((part) =>
          encodeURIComponent(`${part}`),
        );
        const follow = () => linked(`/groups/${group}/artifacts/${artifact}/versions/${own}`);
        return { name: `${name}`, description: `version ${version} of ${group}/${artifactId}`, follow };
      });
      return { text, links };
    };
    const found = await linked(path);
    return found && { id: undefined, type: undefined, ...(await gathered(found)) };
  }

  private async ask(path: string, content?: object, isPathNew = false): Promise<Entry | undefined> {
    const { status, text } = await this.connection.call(this.connection.base + path, content);
    if (status === 404 && isPathNew) return undefined;
    const body = jsonOf(text);
    if (!body)
      throw new FatalError(`${this.description} answers HTTP ${status} with no JSON. Are its URL and login right?`);
    if (status === 200) return body as Entry;
    if (status === 404 && NOT_FOUND_CODES.includes(body.error_code ?? 0)) return undefined;
    const refusal = status === 409 || status === 422 ? UsageError : FatalError;
    throw new refusal(`${this.description} answers HTTP ${status} for ${path}: ${body.message}`);
  }
}

async function gathered(root: Linked): Promise<Pick<StoredSchema, "text" | "references">> {
  const references: StoredSchema["references"] = [];
  const seen = new Set<string>();
  const gather = async ({ links }: Linked): Promise<void> => {
    for (const { name, description, follow } of links) {
      if (seen.has(description)) continue;
      if (seen.add(description).size > MAX_REFERENCES)
        throw new UnusableSchema(`it refers to more than ${MAX_REFERENCES} other schemas`);
      const referred = await follow();
      if (!referred) throw new UnusableSchema(`it refers to ${description}, which is gone`);
      await gather(referred);
      references.push({ name, text: referred.text });
    }
  };
  await gather(root);
  return { text: root.text, references };
}

function versionPath(subject: string, version: number | "latest"): string {
  return `/subjects/${encodeURIComponent(subject)}/versions/${version}`;
}

function contextOf(subject: string): string {
  return CONTEXT.exec(subject)?.[0] ?? "";
}

/** Makes a registry outage at startup fatal. */
export function atStart<T>(registry: Registry, work: Promise<T>): Promise<T> {
  return work.catch((error) => {
    throw unreachable(registry.description, error);
  });
}
