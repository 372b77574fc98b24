import { basename, dirname, resolve } from "node:path";
import { createStore } from "../clients/object-store/open-store.js";
import type { StoreOptions } from "../clients/object-store/options.js";
import { planStore } from "../clients/plan.js";
import { FatalError, UsageError, unreachable } from "../core/errors.js";
import { Secrets } from "../core/secrets.js";
import { analyzeStored, type Report } from "./analyze.js";
import { DEFAULT_FIELDS } from "./counted.js";

const TIMEOUT_MS = 30_000;

export interface AnalyzeOptions {
  /** Left out: S3_ENDPOINT, AWS_ENDPOINT_URL_S3 or AWS_ENDPOINT_URL, or else Amazon S3. */
  endpoint?: string;
  /** Left out: AWS_REGION, or else the store is asked. */
  region?: string;
  /** Left out: S3_ACCESS_KEY and S3_SECRET_KEY, or else AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. */
  accessKey?: string;
  secretKey?: string;
  /** Left out: event_type. */
  groupField?: string;
  /** Left out: status. */
  statusField?: string;
  /** The statuses that count as errors. Left out: ERROR. */
  errorValues?: string[];
}

/**
 * Counts the events in a Parquet file, at an s3a:// or s3:// URL or a local path, and writes the report beside it as
 * JSON. If the file is missing, the report says so. Any other failure rejects.
 */
export async function analyzeEvents(location: string, options: AnalyzeOptions = {}): Promise<Report> {
  const { place, key } = locate(location, options, process.env);
  if (key.includes("*")) throw new UsageError("a pattern is not read. Name one file, or a folder of parts.");
  const secrets = new Secrets();
  for (const secret of [place.secret_key, place.session_token]) if (secret) secrets.hide(secret);
  const store = await createStore(planStore(place, { baseDir: ".", env: process.env, secrets }));
  try {
    if (!(await store.exists())) throw new FatalError(`there is no folder ${place.path}`);
    return await analyzeStored(store, key, {
      group_field: options.groupField ?? DEFAULT_FIELDS.group_field,
      status_field: options.statusField ?? DEFAULT_FIELDS.status_field,
      error_values: options.errorValues ?? DEFAULT_FIELDS.error_values,
    });
  } catch (error) {
    throw secrets.scrubError(unreachable(store.description, error));
  } finally {
    store.close();
  }
}

function locate(
  location: string,
  options: AnalyzeOptions,
  env: NodeJS.ProcessEnv,
): { place: StoreOptions; key: string } {
  if (!/^[a-z][a-z\d]*:\/\//i.test(location) && location !== "") {
    const path = resolve(location);
    return { place: { path: dirname(path), timeout: TIMEOUT_MS }, key: basename(path) };
  }
  const [, bucket, prefix, key] =
    /^s3a?:\/\/([a-z\d][a-z\d.-]{1,61}[a-z\d])\/(?:(.+)\/)?([^/]+)\/?$/.exec(location) ?? [];
  if (!key) throw new UsageError(`"${location}" is neither s3a://BUCKET/FILE, s3://BUCKET/FILE nor a path`);
  const endpoint = options.endpoint || env.S3_ENDPOINT || env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined;
  if (endpoint && !/^https?:\/\/[^/@]+\/?$/.test(endpoint))
    throw new UsageError("the endpoint must be http:// or https://, a host and no more");
  const [access_key, secret_key, session_token] = options.accessKey
    ? [options.accessKey, options.secretKey]
    : env.S3_ACCESS_KEY
      ? [env.S3_ACCESS_KEY, env.S3_SECRET_KEY]
      : [env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN];
  const region = options.region || env.AWS_REGION || undefined;
  return {
    place: { bucket, prefix, endpoint, region, access_key, secret_key, session_token, timeout: TIMEOUT_MS },
    key,
  };
}
