import { isIP } from "node:net";
import { z } from "zod";
import { type TlsOptions, tlsOptions } from "../../config/tls.js";
import { duration, flag, httpUrl, text } from "../../config/values.js";
import { UsageError } from "../../core/errors.js";
import type { Live } from "../../core/files/live-files.js";
import type { KeySource } from "../../http/aws/key-source.js";

const S3_ONLY = [
  "endpoint",
  "region",
  "access_key",
  "secret_key",
  "session_token",
  "profile",
  "virtual_host",
  "tls",
  "create_bucket",
] as const;

export const BUCKET_NAME = /^[a-z\d][a-z\d.-]{1,61}[a-z\d]$/;

/** How a store is reached. */
export const accessKeys = {
  endpoint: httpUrl
    .refine(
      (url) => !URL.canParse(url) || `${new URL(url).origin}/` === new URL(url).href,
      "must be a host and no more",
    )
    .optional()
    .describe("Left out: Amazon S3. With no access_key, first AWS_ENDPOINT_URL_S3 and AWS_ENDPOINT_URL"),
  region: text.optional().describe("Left out: the store is asked. If it does not say, AWS_REGION"),
  access_key: text.optional().describe("Left out: AWS_ACCESS_KEY_ID, a web identity token, or else a profile"),
  secret_key: text.optional().describe("Left out: AWS_SECRET_ACCESS_KEY"),
  session_token: text.optional().describe("For temporary keys"),
  profile: text.optional().describe("Takes the keys from this profile of AWS's shared files"),
  virtual_host: flag
    .optional()
    .describe("Puts the bucket in the host name, and not in the path. Amazon S3 needs no key for it"),
  tls: tlsOptions.optional(),
  timeout: duration.prefault("30s").describe("How long the store may be silent during a request"),
};

export const storeKeys = {
  bucket: z
    .string()
    .regex(BUCKET_NAME, "must be a bucket's name: lower-case letters, digits, dots and dashes")
    .optional(),
  path: text.optional().describe("A folder, in place of a bucket"),
  prefix: z
    .string()
    .transform((prefix) => prefix.replace(/^\/+|\/+$/g, ""))
    .refine((prefix) => !/(^|\/)\.{1,2}(\/|$)|\/\//.test(prefix), 'must not have an empty, "." or ".." part')
    .optional()
    .describe("Where in the bucket or the folder"),
  ...accessKeys,
  create_bucket: flag.optional().describe("Make the bucket if there is none"),
};

export const storeOptions = z.strictObject(storeKeys).superRefine(checkStore);
export type StoreOptions = z.infer<z.ZodObject<typeof storeKeys>> & {
  /** Set by `planStore`. Left out, the keys and certificates are those of the options, and never change. */
  login?: { source: KeySource; tls: Live<TlsOptions> | undefined; usualRegion: string | undefined };
};

export function checkStore(options: StoreOptions, context: z.RefinementCtx): void {
  const refuse = (message: string, ...path: string[]): void => context.addIssue({ code: "custom", path, message });
  if (!options.bucket === !options.path) refuse('needs either "bucket", or "path" for a folder');
  else if (!options.access_key !== !options.secret_key) refuse('needs both "access_key" and "secret_key", or neither');
  else if (options.path) for (const key of S3_ONLY) if (options[key]) refuse('has no effect without "bucket"', key);
}

/** Throws for keys that contradict each other, or the environment. */
export function checkAccess({ endpoint, virtual_host, profile, access_key }: StoreOptions): void {
  if (!accessKeys.endpoint.safeParse(endpoint).success)
    throw new UsageError(
      "AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL or a profile's endpoint_url must be http:// or https://, a host and no more.",
    );
  if (virtual_host && endpoint && isIP(new URL(endpoint).hostname.replace(/^\[|\]$/g, "")))
    throw new UsageError(`"virtual_host" puts the bucket before a host name, and ${endpoint} has none. Use a name.`);
  if (profile && access_key) throw new UsageError('a store has both "profile" and "access_key". Keep one of them.');
}

export function describeStore({ path, bucket, prefix, endpoint }: StoreOptions): string {
  const under = prefix ? `/${prefix}` : "";
  return path ? `the folder ${path}${under}` : `s3://${bucket}${under}${endpoint ? ` at ${endpoint}` : ""}`;
}
