import { denied, FatalError, isOutageStatus, OutageError } from "../../core/errors.js";
import { type Json, parseJson, printJson } from "../../core/json.js";
import { type Catalog, type Commit, headOf, type Metadata, type Schema } from "./metadata.js";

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

  async create(schema: Schema): Promise<void> {
    const { namespace, name, location } = this.options;
    const path = await this.namespacePath();
    if ((await this.ask("GET", path, undefined, 404)).status === 404)
      await this.ask("POST", `${this.root}/namespaces`, { namespace }, 409);
    await this.ask("POST", `${path}/tables`, { name, location, schema, properties: { "format-version": "2" } }, 409);
  }

  async commit(base: Metadata, { branch, snapshot, properties, drop }: Commit): Promise<boolean> {
    const dropped = drop === undefined ? undefined : headOf(base, drop);
    const requirements = [
      { type: "assert-table-uuid", uuid: base["table-uuid"] },
      { type: "assert-default-spec-id", "default-spec-id": base["default-spec-id"] },
      ...[...new Set([branch, drop ?? branch])].map((ref) => ({
        type: "assert-ref-snapshot-id",
        ref,
        "snapshot-id": headOf(base, ref)?.["snapshot-id"] ?? null,
      })),
    ];
    const updates = [
      { action: "add-snapshot", snapshot },
      {
        action: "set-snapshot-ref",
        "ref-name": branch,
        ...base.refs?.[branch],
        type: "branch",
        "snapshot-id": snapshot["snapshot-id"],
      },
      { action: "set-properties", updates: properties },
      dropped && drop !== branch && { action: "remove-snapshot-ref", "ref-name": drop },
      dropped && { action: "remove-snapshots", "snapshot-ids": [dropped["snapshot-id"]] },
    ].filter(Boolean);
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
