import { denied, FatalError, isOutageStatus, OutageError } from "../../core/errors.js";
import { type Json, parseJson, printJson } from "../../core/json.js";
import { type Catalog, headOf, type Metadata, type NewTable } from "./metadata.js";
import type { Update } from "./updates.js";

/** Sends authenticated requests to the catalog. Throws an OutageError if no response comes. */
export interface CatalogClient {
  readonly url: string;
  send(method: string, path: string, body?: string): Promise<{ status: number; text: string }>;
  close(): unknown;
}

interface RestOptions {
  namespace: string[];
  name: string;
  warehouse: string | undefined;
  /** For a new table. By default the catalog decides. */
  location: string | undefined;
}

/** Iceberg's REST API. iceberg-js is not used, because it reads the 64-bit ids of snapshots as doubles. */
export class RestCatalog implements Catalog {
  readonly description: string;
  private root: string | undefined;

  constructor(
    private readonly service: CatalogClient,
    private readonly options: RestOptions,
  ) {
    this.description = `the catalog at ${service.url}`;
  }

  async load(): Promise<Metadata | undefined> {
    const { status, body } = await this.ask("GET", await this.tablePath(), undefined, 404);
    return status === 404 ? undefined : (body as { metadata: Metadata }).metadata;
  }

  async create({ schema, spec, properties }: NewTable): Promise<void> {
    const { namespace, name, location } = this.options;
    const path = await this.namespacePath();
    if ((await this.ask("GET", path, undefined, 404)).status === 404)
      await this.ask("POST", `${this.root}/namespaces`, { namespace }, 409);
    const table = {
      name,
      location,
      schema,
      "partition-spec": spec,
      properties: { ...properties, "format-version": "2" },
    };
    await this.ask("POST", `${path}/tables`, table, 409);
  }

  async commit(base: Metadata, updates: Update[]): Promise<boolean> {
    const requirements = requirementsOf(base, updates);
    try {
      return (await this.ask("POST", await this.tablePath(), { requirements, updates }, 409)).status !== 409;
    } catch (error) {
      // A concurrent commit to another branch meets the requirements, but uses up our sequence number.
      if (error instanceof FatalError && (await this.load())?.["last-sequence-number"] !== base["last-sequence-number"])
        return false;
      throw error;
    }
  }

  close(): unknown {
    return this.service.close();
  }

  private async namespacePath(): Promise<string> {
    const { warehouse, namespace } = this.options;
    if (this.root === undefined) {
      const { body } = await this.ask(
        "GET",
        `/v1/config${warehouse ? `?warehouse=${encodeURIComponent(warehouse)}` : ""}`,
      );
      const { defaults, overrides } = body as Record<string, { prefix?: string } | undefined>;
      const prefix = overrides?.prefix ?? defaults?.prefix;
      this.root = prefix ? `/v1/${prefix}` : "/v1";
    }
    return `${this.root}/namespaces/${encodeURIComponent(namespace.join("\x1f"))}`;
  }

  private async tablePath(): Promise<string> {
    return `${await this.namespacePath()}/tables/${encodeURIComponent(this.options.name)}`;
  }

  private async ask(
    method: string,
    path: string,
    content?: object,
    expected?: number,
  ): Promise<{ status: number; body: unknown }> {
    const { status, text } = await this.service.send(method, path, content && printJson(content as Json));
    const body = /^\s*\{/.test(text) ? parseJson(text) : undefined;
    if (status === expected || (status < 300 && body)) return { status, body };
    const message =
      (body as { error?: { message?: string } } | undefined)?.error?.message ??
      "the answer is not one of an Iceberg catalog";
    if (isOutageStatus(status)) throw new OutageError(`HTTP ${status}: ${message}`);
    const advice = status === 401 ? ' (check "catalog.auth")' : "";
    const error = new FatalError(`cannot use ${this.description}: HTTP ${status}: ${message}${advice}`);
    throw status === 403 ? denied(error) : error;
  }
}

/** What must still be as in `base` for the updates to be right. */
function requirementsOf(base: Metadata, updates: Update[]): object[] {
  const has = (action: Update["action"]): boolean => updates.some((update) => update.action === action);
  const refs = new Set([
    ...updates.flatMap((update) => ("ref-name" in update ? update["ref-name"] : [])),
    // Any ref may have moved to a snapshot that is about to be removed.
    ...(has("remove-snapshots") ? Object.keys(base.refs ?? {}) : []),
  ]);
  return [
    { type: "assert-table-uuid", uuid: base["table-uuid"] },
    { type: "assert-default-spec-id", "default-spec-id": base["default-spec-id"] },
    ...[...refs].map((ref) => ({
      type: "assert-ref-snapshot-id",
      ref,
      "snapshot-id": headOf(base, ref)?.["snapshot-id"] ?? null,
    })),
    ...(has("add-schema")
      ? [{ type: "assert-last-assigned-field-id", "last-assigned-field-id": base["last-column-id"] }]
      : []),
    ...(has("set-current-schema")
      ? [{ type: "assert-current-schema-id", "current-schema-id": base["current-schema-id"] }]
      : []),
  ];
}
