// A REST catalog may say how its tables' files are reached: an S3 endpoint, a region, and short-lived keys. Iceberg
// calls such keys vended credentials.

import { isIP } from "node:net";
import type { Clock } from "../../../core/clock.js";
import { FatalError } from "../../../core/errors.js";
import type { Secrets } from "../../../core/secrets.js";
import type { AwsKeys, KeySource } from "../../../http/aws/key-source.js";
import { noKeys } from "../../../http/aws/keys.js";
import { accessKeys, type StoreOptions } from "../../object-store/options.js";
import { isOn, type Properties, propertiesOf } from "./properties.js";

/** Shares of the keys' lifetime: when to ask for new ones, and when to stop using these. */
const [RENEW_AT, USE_UNTIL] = [0.5, 0.95];
const MIN_GAP_MS = 1000;
/** Each load of the table may bring new keys, while requests under way still carry older ones. */
const HIDDEN_SECRETS = 64;

/** The part of a catalog's answer for a table that says how to reach its files. */
export interface Offer {
  config?: unknown;
  "storage-credentials"?: { prefix?: string; config?: unknown }[] | null;
}

/** What holds for the files whose addresses begin with `prefix`. */
interface Grant {
  prefix: string;
  properties: Properties;
  keys: AwsKeys | undefined;
  renewAt: number;
  endsAt: number;
}

export class VendedAccess {
  /** False where the config has keys of its own, which win. */
  readonly wantsKeys: boolean;
  /** The longest prefix comes first. */
  private grants: Grant[] = [];
  private renewal: Promise<void> | undefined;
  private renewedAt = Number.NEGATIVE_INFINITY;
  private readonly hide: (secret: string) => void;

  /** `reload` asks the catalog for the table, and passes the answer to `take`. */
  constructor(
    private readonly own: StoreOptions,
    private readonly reload: () => Promise<unknown>,
    secrets: Secrets,
    private readonly clock: Clock,
  ) {
    this.wantsKeys = !own.access_key && !own.profile;
    this.hide = secrets.rotating(HIDDEN_SECRETS, false);
  }

  /** Whether only the catalog can give keys. */
  get isOnlySource(): boolean {
    const source = this.own.login?.source;
    return this.wantsKeys && !source?.ready && !source?.keys();
  }

  take(ofCatalog: Properties, offer: Offer): void {
    const general = propertiesOf(ofCatalog, offer.config);
    const specific = (offer["storage-credentials"] ?? []).flatMap(({ prefix = "", config }) => {
      const properties = propertiesOf(config);
      // A token or an expiry belongs to the keys that it came with.
      const settings = Object.entries(general).filter(([key]) => !key.startsWith("s3.session-token"));
      return properties["s3.access-key-id"]
        ? this.grant(prefix, { ...Object.fromEntries(settings), ...properties })
        : [];
    });
    this.grants = [...specific.sort((a, b) => b.prefix.length - a.prefix.length), this.grant("", general)];
  }

  /** The options of the store that holds a file. Files with the same `scope` and bucket can share a store. */
  storeOf(address: string): { scope: string; options: StoreOptions } {
    const { own } = this;
    const { prefix = "", properties = {}, keys } = this.grantOf(address) ?? {};
    const endpoint = own.endpoint ?? checkedEndpoint(properties["s3.endpoint"]);
    const region = own.region ?? (properties["s3.region"] || properties["client.region"] || undefined);
    const hasName = !!endpoint && !isIP(new URL(endpoint).hostname.replace(/^\[|\]$/g, ""));
    const virtual_host = own.virtual_host ?? (hasName && properties["s3.path-style-access"]?.toLowerCase() === "false");
    let source = keys && this.wantsKeys ? this.sourceOf(prefix) : undefined;
    if (!source && this.isOnlySource && isOn(properties["s3.remote-signing-enabled"]))
      source = noKeys("rowcall does not use the remote signing that the catalog offers");
    const login = source ? { tls: undefined, usualRegion: undefined, ...own.login, source } : own.login;
    return {
      scope: JSON.stringify([source?.description, prefix, endpoint, region, virtual_host]),
      options: { ...own, endpoint, region, virtual_host, ...(login && { login }) },
    };
  }

  private grantOf(address: string): Grant | undefined {
    const plain = withPlainScheme(address);
    return this.grants.find(({ prefix }) => plain.startsWith(prefix));
  }

  private grant(written: string, properties: Properties): Grant {
    const prefix = withPlainScheme(written);
    const { "s3.access-key-id": access_key, "s3.secret-access-key": secret_key } = properties;
    const session_token = properties["s3.session-token"] || undefined;
    for (const secret of [secret_key, session_token]) if (secret) this.hide(secret);
    const given = access_key && secret_key ? { access_key, secret_key, session_token } : undefined;
    // A store knows unchanged keys by their identity.
    const held = this.grants.find((grant) => grant.prefix === prefix)?.keys;
    const keys = JSON.stringify(held) === JSON.stringify(given) ? held : given;
    const expiry = Number(properties["s3.session-token-expires-at-ms"]) || Number.POSITIVE_INFINITY;
    const [now, lifeMs] = [this.clock.now(), Math.max(MIN_GAP_MS, expiry - Date.now())];
    return { prefix, properties, keys, renewAt: now + lifeMs * RENEW_AT, endsAt: now + lifeMs * USE_UNTIL };
  }

  private sourceOf(prefix: string): KeySource {
    const keys = (): AwsKeys | undefined => this.grantOf(prefix)?.keys;
    const isRested = (): boolean => this.clock.now() - this.renewedAt >= MIN_GAP_MS;
    const reread = (): void => void (isRested() && this.renew().catch(() => {}));
    return {
      description: "the keys that the catalog gave",
      keys: Object.assign(keys, { reread }),
      ready: async () => {
        const { renewAt = 0, endsAt = 0 } = this.grantOf(prefix) ?? {};
        if (this.clock.now() >= endsAt) await this.renew();
        // The present keys serve meanwhile, and also while the catalog is down.
        else if (this.clock.now() >= renewAt) reread();
      },
      replace: async (refused) => {
        if (keys() === refused) await this.renew();
      },
    };
  }

  private renew(): Promise<void> {
    this.renewal ??= this.reload()
      .then(() => {})
      .finally(() => {
        [this.renewal, this.renewedAt] = [undefined, this.clock.now()];
      });
    return this.renewal;
  }
}

function withPlainScheme(address: string): string {
  return address.replace(/^s3[an]\b/, "s3");
}

function checkedEndpoint(endpoint: string | undefined): string | undefined {
  if (!endpoint || accessKeys.endpoint.safeParse(endpoint).success) return endpoint || undefined;
  throw new FatalError(
    `the catalog names the S3 endpoint ${endpoint}, which is not http:// or https:// and a host. Set "endpoint" in the sink.`,
  );
}
