import { denied, FatalError, isOutageStatus, OutageError } from "../../core/errors.js";
import { type Json, parseJson, printJson } from "../../core/json.js";
import { type Catalog, headOf, type Metadata, type NewTable } from "./metadata.js";
import type { CatalogAnswer, CatalogClient } from "./rest/catalog-client.js";
import { type Properties, propertiesOf, propertiesUnder } from "./rest/properties.js";
import type { Offer, VendedAccess } from "./rest/vended-access.js";
import type { Update } from "./updates.js";

const ASK_FOR_KEYS = { "x-iceberg-access-delegation": "vended-credentials" };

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
  readonly needsSnapshotOnMain = true;
  private config: Promise<Properties> | undefined;
  /** Undefined until the catalog has answered for the table. */
  private acceptsKeyRequests: boolean | undefined;

  constructor(
    private readonly service: CatalogClient,
    private readonly options: RestOptions,
    private readonly vended: VendedAccess,
  ) {
    this.description = `the catalog at ${service.url}`;
  }

  async load(): Promise<Metadata | undefined> {
    const { status, body } = this.read(await this.getTable(), 404);
    const answer = status === 404 ? undefined : (body as Offer & { metadata: Metadata });
    this.vended.take(await this.properties(), answer ?? {});
    return answer?.metadata;
  }

  async create({ schema, spec, properties }: NewTable): Promise<void> {
    const { namespace, name, location } = this.options;
    const path = await this.namespacePath();
    if ((await this.ask("GET", path, undefined, 404)).status === 404)
      await this.ask("POST", await this.namespacesPath(), { namespace }, 409);
    const settings = await this.properties();
    const table = {
      name,
      location,
      schema,
      "partition-spec": spec,
      properties: {
        ...propertiesUnder(settings, "table-default."),
        ...properties,
        ...propertiesUnder(settings, "table-override."),
        "format-version": "2",
      },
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

  /** Some catalogs refuse a request for keys that they cannot give, and serve the table without it. */
  private async getTable(): Promise<CatalogAnswer> {
    const path = await this.tablePath();
    if (!this.vended.wantsKeys || this.acceptsKeyRequests === false) return this.service.send("GET", path);
    const answer = await this.service.send("GET", path, undefined, ASK_FOR_KEYS);
    if (answer.status === 200) this.acceptsKeyRequests = true;
    if (this.acceptsKeyRequests || ![400, 403, 406, 422, 501].includes(answer.status)) return answer;
    const plain = await this.service.send("GET", path);
    if (plain.status === 200) this.acceptsKeyRequests = false;
    return plain;
  }

  private properties(): Promise<Properties> {
    this.config ??= this.loadConfig().catch((error) => {
      this.config = undefined;
      throw error;
    });
    return this.config;
  }

  private async loadConfig(): Promise<Properties> {
    const { warehouse } = this.options;
    const query = warehouse ? `?warehouse=${encodeURIComponent(warehouse)}` : "";
    const { defaults, overrides } = (await this.ask("GET", `/v1/config${query}`)).body as Record<string, unknown>;
    // The URL in the sink's config wins over a default.
    const properties = propertiesOf({ ...propertiesOf(defaults), uri: null }, overrides);
    await this.service.configure(properties);
    return properties;
  }

  private async namespacesPath(): Promise<string> {
    const prefix = (await this.properties()).prefix?.replace(/^\/+|\/+$/g, "");
    return prefix ? `/v1/${prefix}/namespaces` : "/v1/namespaces";
  }

  private async namespacePath(): Promise<string> {
    // The separator should come URL-encoded.
    const separator = ((await this.properties())["namespace-separator"] || "%1F").replace(/[^%]+/g, encodeURIComponent);
    return `${await this.namespacesPath()}/${this.options.namespace.map(encodeURIComponent).join(separator)}`;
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
    return this.read(await this.service.send(method, path, content && printJson(content as Json)), expected);
  }

  private read({ status, text }: CatalogAnswer, expected?: number): { status: number; body: unknown } {
    const body = /^\s*\{/.test(text) ? parseJson(text) : undefined;
    if (status === expected || (status < 300 && body)) return { status, body };
    const message =
      (body as { error?: { message?: string } } | undefined)?.error?.message ??
      "the answer is not one of an Iceberg catalog";
    if (isOutageStatus(status)) throw new OutageError(`HTTP ${status}: ${message}`);
    const advice = status === 401 || status === 419 ? ' (check "catalog.auth")' : "";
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
