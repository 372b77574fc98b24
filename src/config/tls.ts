import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import { resolve } from "node:path";
import { createSecureContext } from "node:tls";
import { z } from "zod";
import { messageOf, UsageError } from "../core/errors.js";
import { derived, type Live } from "../core/files/live-files.js";
import type { Secrets } from "../core/secrets.js";
import { text } from "./values.js";

export const tlsOptions = z
  .strictObject({
    ca: text.optional().describe("Certificates to trust instead of the system's: a PEM file, or PEM text"),
    cert: text.optional().describe("The client's certificate: a PEM file, or PEM text"),
    key: text.optional().describe("The client's private key: a PEM file, or PEM text"),
    passphrase: text.optional().describe("Unlocks the key"),
  })
  .refine(({ cert, key }) => !cert === !key, "needs both cert and key, or neither");

export type TlsOptions = z.infer<typeof tlsOptions>;

/** SNI takes a host name, never an IP address. */
export function serverName(host: string): string | undefined {
  return isIP(host) ? undefined : host;
}

const PEM = "-----BEGIN";
const PARTS = ["ca", "cert", "key", "passphrase"] as const;
/** Where each result of `readTls` came from. */
const ORIGINS = new WeakMap<TlsOptions, { options: TlsOptions; baseDir: string }>();

/** The same options with PEM text in place of paths, checked by OpenSSL. */
export function readTls(options: TlsOptions, baseDir: string): TlsOptions {
  if (ORIGINS.has(options)) return options;
  const material = { ...options };
  try {
    for (const name of ["ca", "cert", "key"] as const) {
      const value = options[name];
      if (value === undefined) continue;
      const pem = value.includes(PEM) ? value : readFileSync(resolve(baseDir, value), "utf8");
      if (!pem.includes(PEM)) throw new Error(`${name} is not in PEM format`);
      material[name] = pem;
    }
    createSecureContext(material);
  } catch (error) {
    throw new UsageError(`cannot use the tls files: ${messageOf(error)}`, { cause: error });
  }
  ORIGINS.set(material, { options, baseDir });
  return material;
}

/**
 * As `readTls`, with the present content of the files. It takes the config's options, or what `readTls` made of them.
 * The last good certificates stay while a file is half written, or a certificate and its key do not match.
 */
export function liveTls(given: TlsOptions, givenDir: string, secrets: Secrets): Live<TlsOptions> {
  const { options, baseDir } = ORIGINS.get(given) ?? { options: given, baseDir: givenDir };
  let last = readTls(given, baseDir);
  const names = PARTS.filter((name) => options[name] !== undefined);
  const parts = names.map((name) => {
    const value = options[name] ?? "";
    if (name === "passphrase" || value.includes(PEM)) return secrets.live(value, name);
    return secrets.files.follow(resolve(baseDir, value), last[name] ?? "");
  });
  return derived(parts, (...texts) => {
    if (names.every((name, n) => texts[n] === last[name])) return last;
    const material = Object.fromEntries(names.map((name, n) => [name, texts[n]]));
    if (names.every((name) => name === "passphrase" || isWhole(material[name] ?? "")) && isUsable(material))
      last = material;
    return last;
  });
}

/** OpenSSL would take a list of certificates that is cut short. */
function isWhole(pem: string): boolean {
  return pem.includes(PEM) && pem.split(PEM).length === pem.split(/-----END [A-Z\d ]+-----/).length;
}

function isUsable(material: TlsOptions): boolean {
  try {
    const { cert, key, passphrase } = material;
    createSecureContext(material);
    // OpenSSL compares the two only if they are of one kind, such as RSA.
    return !cert || !key || new X509Certificate(cert).checkPrivateKey(createPrivateKey({ key, passphrase }));
  } catch {
    return false;
  }
}
