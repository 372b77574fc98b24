// Where AWS keys come from, for S3 and for aws_sigv4. No source is a metadata service.

import type { TlsOptions } from "../../config/tls.js";
import { UsageError } from "../../core/errors.js";
import { derived, type Live } from "../../core/files/live-files.js";
import type { Secrets } from "../../core/secrets.js";
import type { AwsKeys, KeySource } from "./key-source.js";
import { readProfile } from "./profile.js";
import { type Role, webIdentity } from "./web-identity.js";

interface KeyOptions extends Partial<Record<keyof AwsKeys | "profile" | "region" | "endpoint", string | undefined>> {
  /** Of the store, which may be its own STS. */
  tls?: TlsOptions | undefined;
}

interface Surroundings {
  env: NodeJS.ProcessEnv;
  secrets: Secrets;
}

/** The keys, with the region and the S3 endpoint that the variables or the profile name. */
export function findAws(
  options: KeyOptions,
  { env, secrets }: Surroundings,
): { source: KeySource; region: string | undefined; s3Endpoint: string | undefined } {
  const profile = readProfile(options.profile, env, secrets.files);
  const settings = profile.settings();
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || settings.region;
  // An endpoint counts only beside the keys that it was set for.
  const hasVariables = !options.profile && env.AWS_ACCESS_KEY_ID && env.AWS_SECRET_ACCESS_KEY;
  const anyEndpoint = env.AWS_ENDPOINT_URL || (hasVariables ? undefined : settings.endpoint_url);
  const s3Endpoint = options.access_key ? undefined : env.AWS_ENDPOINT_URL_S3 || anyEndpoint;

  function assumed(role: Pick<Role, "arn" | "tokenFile" | "sessionName">): KeySource {
    const stsRegion = options.region ?? region;
    const amazon = stsRegion
      ? `${stsRegion}.amazonaws.com${stsRegion.startsWith("cn-") ? ".cn" : ""}`
      : "amazonaws.com";
    const url = env.AWS_ENDPOINT_URL_STS || anyEndpoint || `https://sts.${amazon}`;
    const isStore = url.replace(/\/$/, "") === (options.endpoint ?? s3Endpoint)?.replace(/\/$/, "");
    return webIdentity({ ...role, url, tls: isStore ? options.tls : undefined }, secrets);
  }

  function ofProfile(): KeySource {
    const { role_arn: arn, web_identity_token_file: tokenFile, role_session_name: sessionName } = settings;
    if (arn && tokenFile) return assumed({ arn, tokenFile, sessionName });
    if (!profile.problem)
      return { description: `the keys of ${profile.description}`, keys: profileKeys(profile.settings, secrets) };
    if (options.profile) throw new UsageError(`${profile.problem}.`);
    return noKeys(profile.isAbsent && !env.AWS_PROFILE ? undefined : profile.problem);
  }

  function chosen(): KeySource {
    if (options.access_key) return writtenKeys(options, secrets);
    if (options.profile) return ofProfile();
    const { AWS_ACCESS_KEY_ID: access_key, AWS_SECRET_ACCESS_KEY: secret_key, AWS_ROLE_ARN: arn } = env;
    if (access_key && secret_key) {
      const keys = { access_key, secret_key, session_token: env.AWS_SESSION_TOKEN || undefined };
      return { description: "the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", keys: () => keys };
    }
    const { AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile, AWS_ROLE_SESSION_NAME: sessionName } = env;
    return { ...(arn && tokenFile ? assumed({ arn, tokenFile, sessionName }) : ofProfile()), isUnasked: true };
  }
  return { source: chosen(), region, s3Endpoint };
}

/** `why` says what is wrong with the keys that were found. */
export function noKeys(why?: string): KeySource {
  return { description: `No access key was given${why ? `, and ${why}` : ""}`, keys: () => undefined };
}

export function writtenKeys(options: KeyOptions, secrets: Secrets): KeySource {
  const part = (key: keyof AwsKeys): Live<string> => secrets.live(options[key] ?? "", key);
  const keys = derived([part("access_key"), part("secret_key"), part("session_token")], checked);
  return { description: `"access_key"${options.session_token ? ', "session_token"' : ""} and "secret_key"`, keys };
}

function profileKeys(settings: Live<Record<string, string | undefined>>, secrets: Secrets): Live<AwsKeys> {
  const hide = secrets.rotating();
  return derived([settings], ({ aws_access_key_id = "", aws_secret_access_key = "", aws_session_token = "" }) => {
    const keys = checked(aws_access_key_id, aws_secret_access_key, aws_session_token);
    for (const secret of [aws_secret_access_key, aws_session_token]) hide(secret);
    return keys;
  });
}

function checked(access_key: string, secret_key: string, session_token: string): AwsKeys {
  if (!access_key || !secret_key || /\p{Cc}/u.test(access_key + session_token))
    throw new UsageError("an AWS key must be one line of text.");
  return { access_key, secret_key, session_token: session_token || undefined };
}
