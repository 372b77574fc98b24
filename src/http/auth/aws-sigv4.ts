import { createHash, createHmac } from "node:crypto";
import { SignatureV4 } from "@smithy/signature-v4";
import { RowError, UsageError } from "../../core/errors.js";
import { derived } from "../../core/files/live-files.js";
import { findAws } from "../aws/keys.js";
import type { AuthContext } from "../context.js";
import { type Auth, type AuthLayers, asLayers } from "./auth.js";
import type { AwsOptions } from "./aws-options.js";

/** These sign a path as it is sent. Other services remove its dot segments and encode it a second time. */
const LIKE_S3 = ["s3", "s3-object-lambda", "s3-outposts", "s3express"];
/** These want the body's hash in a header too. */
const WITH_BODY_HASH = [...LIKE_S3, "aoss", "glacier"];
/** AWS demands these. A proxy may change any other header. */
const SIGNED_HEADER = /^(host|content-type|content-md5|x-amz-.*)$/;

/** Signs with the present keys of the config, a web identity or a profile. */
export function awsAuth(options: AwsOptions, { env = {}, secrets }: AuthContext): AuthLayers {
  const { source, region } = findAws(options, { env, secrets });
  if (!source.ready && !source.keys()) throw new UsageError(`cannot sign for AWS. ${source.description}.`);
  if (!options.region && !region) throw new UsageError('cannot sign for AWS. Set "region", or AWS_REGION.');
  const signer = derived([source.keys], (keys) => awsSigV4({ region, ...options, ...keys }));
  const sign: Auth["sign"] = async (request) => {
    await source.ready?.();
    return signer().sign(request);
  };
  // Keys from STS are renewed long before they expire, so a refusal is no reason to wait for new ones.
  return asLayers({ sign }, source.ready ? undefined : source.keys);
}

export function awsSigV4({ service, region = "", access_key = "", secret_key = "", session_token }: AwsOptions): Auth {
  const isS3 = LIKE_S3.includes(service);
  const signer = new SignatureV4({
    service,
    region,
    credentials: { accessKeyId: access_key, secretAccessKey: secret_key, sessionToken: session_token },
    sha256: Sha256,
    uriEscapePath: !isS3,
    applyChecksum: WITH_BODY_HASH.includes(service),
  });
  return {
    async sign(request) {
      const { method, origin, body } = request;
      const { protocol, host, hostname } = new URL(origin);
      const [, givenPath = "", givenQuery = ""] = /^([^?]*)\??(.*)$/s.exec(request.path) ?? [];
      // The path and the query are sent as they are signed, so that no server can read "+" or "%7E" in another way.
      const path = isS3
        ? givenPath.replace(/[^/]+/g, (part) => encoded(decoded(part))).replaceAll("%2F", "/")
        : givenPath;
      const pairs = (givenQuery.match(/[^&]+/g) ?? []).map((pair) =>
        pair.replaceAll("+", " ").split(/=(.*)/s, 2).map(decoded),
      );
      const query: Record<string, string[]> = Object.create(null);
      for (const [name = "", value = ""] of pairs) query[name] = [...(query[name] ?? []), value];

      const headers: Record<string, string> = { host };
      // A header's value holds UTF-8 bytes, one in each character.
      for (const [name, value] of Object.entries(request.headers))
        if (SIGNED_HEADER.test(name)) headers[name] = Buffer.from(String(value), "latin1").toString();
      const signed = await signer.sign({ method, protocol, hostname, path, query, headers, body });
      const added = Object.entries(signed.headers).filter(([name, value]) => headers[name] !== value);
      return {
        ...request,
        path: path + (pairs.length > 0 ? `?${pairs.map((pair) => pair.map(encoded).join("=")).join("&")}` : ""),
        headers: { ...request.headers, ...Object.fromEntries(added) },
      };
    },
  };
}

/** A percent sign that begins no escape stands for itself. */
function decoded(text: string): string {
  try {
    return text.replace(/(%[\da-f]{2})+/gi, decodeURIComponent);
  } catch {
    throw new RowError("template", "the URL has an escape that is not UTF-8, so it cannot be signed for AWS");
  }
}

function encoded(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Node's SHA-256, in the shape that the signer wants. */
class Sha256 {
  private readonly hash;

  constructor(secret?: unknown) {
    this.hash = secret ? createHmac("sha256", secret as Uint8Array) : createHash("sha256");
  }

  update(data: unknown): void {
    this.hash.update(data as Uint8Array);
  }

  async digest(): Promise<Uint8Array> {
    return this.hash.digest();
  }
}
