// The private key of an OAuth2 client, and the JWTs that it signs (RFC 7523).

import { constants, createPrivateKey, type KeyObject, randomUUID, sign } from "node:crypto";
import { resolve } from "node:path";
import { codeOf, messageOf, UsageError } from "../../core/errors.js";
import { readSmallFile } from "../../core/files/small-file.js";
import { isObject, type JsonObject } from "../../core/json.js";
import type { AuthContext } from "../context.js";
import { endpointUrl, type OAuth2Options } from "./token-options.js";

/** Salesforce takes no longer one. */
const ASSERTION_SECONDS = 180;
const MIN_RSA_BITS = 2048;
const ALGORITHMS: Record<string, string[]> = { rsa: ["RS256", "PS256"], "rsa-pss": ["PS256"], prime256v1: ["ES256"] };

export interface OAuth2Client {
  tokenUrl: string;
  clientId: string;
  /** The key is a Google service account's. */
  isGoogle: boolean;
  /** Signs a JWT with these claims, and with the usual ones where they are left out. Undefined with no key. */
  assert: ((claims: Record<string, string | undefined>) => string) | undefined;
}

export function keyHiders(secrets: AuthContext["secrets"]): Record<"key" | "assertion", (value: string) => void> {
  return { key: secrets.rotating(2, false), assertion: secrets.rotating() };
}

/** Reads the key, if the options have one. Throws a UsageError if it cannot sign. */
export function readClient(
  options: OAuth2Options,
  context: Pick<AuthContext, "baseDir" | "secrets">,
  hiders = keyHiders(context.secrets),
): OAuth2Client {
  const name = options.private_key_file ? "private_key_file" : "private_key";
  const problem = (text: string): UsageError => new UsageError(`cannot use auth.${name}: ${text}`);
  let text = options.private_key;
  let account: JsonObject = {};
  if (options.private_key_file) {
    const path = resolve(context.baseDir, options.private_key_file);
    try {
      text = readSmallFile(path).toString();
    } catch (error) {
      throw problem(`${path}: ${codeOf(error) === "ENOENT" ? "no such file" : messageOf(error)}`);
    }
  }
  if (text?.trim().startsWith("{")) {
    account = jsonIn(text.trim());
    if (typeof account.private_key !== "string")
      throw problem("it is JSON, but not the key file of a Google service account, which has a private_key");
    text = account.private_key;
  }
  const ofAccount = (key: string): string | undefined => (typeof account[key] === "string" ? account[key] : undefined);
  const [tokenUrl, clientId] = [
    options.token_url ?? ofAccount("token_uri"),
    options.client_id ?? ofAccount("client_email"),
  ];
  // A variable often holds a key on one line, with \n for each line break.
  const pem = text?.replaceAll("\\n", "\n");
  const signer = pem === undefined ? undefined : signerOf(pem, options, problem);
  if (!tokenUrl || !clientId || !endpointUrl.safeParse(tokenUrl).success)
    throw problem(
      `it does not say where and who the client is. Add ${tokenUrl && !clientId ? "client_id" : "token_url"}`,
    );
  if (pem) hiders.key(pem);

  const header = { alg: signer?.algorithm, typ: "JWT", kid: options.key_id ?? ofAccount("private_key_id") };
  const assert: OAuth2Client["assert"] =
    signer &&
    ((claims) => {
      const iat = Math.floor(Date.now() / 1000);
      const usual = { iss: clientId, iat, exp: iat + ASSERTION_SECONDS, jti: randomUUID() };
      const content = [header, { ...usual, ...claims, ...options.claims }]
        .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
        .join(".");
      const assertion = `${content}.${signer.sign(content)}`;
      hiders.assertion(assertion);
      return assertion;
    });
  return { tokenUrl, clientId, isGoogle: account.type === "service_account", assert };
}

function signerOf(
  pem: string,
  { passphrase, algorithm: wanted }: OAuth2Options,
  problem: (text: string) => Error,
): { algorithm: string; sign(content: string): string } {
  let key: KeyObject;
  try {
    // With no passphrase at all, OpenSSL would ask for one on the terminal.
    key = createPrivateKey({ key: pem, passphrase: passphrase ?? "" });
  } catch {
    if (pem.includes("ENCRYPTED"))
      throw problem(passphrase ? "the passphrase does not unlock the key" : 'the key is encrypted. Add "passphrase"');
    if (pem.includes("OPENSSH PRIVATE"))
      throw problem('it is an SSH key. Convert it with "ssh-keygen -p -m PEM -f FILE"');
    if (pem.includes("PRIVATE KEY")) throw problem("the key is damaged or incomplete");
    if (/PUBLIC KEY|CERTIFICATE/.test(pem)) throw problem("it is a public key or a certificate. Give the private key");
    throw problem(
      "it is neither a PEM key nor Google's JSON. A key's text goes in private_key, and a path in private_key_file",
    );
  }
  const { namedCurve, modulusLength = MIN_RSA_BITS } = key.asymmetricKeyDetails ?? {};
  const kind = namedCurve ?? key.asymmetricKeyType ?? "";
  const offered = ALGORITHMS[kind] ?? [];
  const algorithm = wanted ?? offered[0];
  if (!algorithm || offered.length === 0) throw problem(`the key is of the kind ${kind}. Give an RSA or a P-256 key`);
  if (!offered.includes(algorithm)) throw problem(`this key signs with ${offered.join(" or ")}, and not ${algorithm}`);
  if (modulusLength < MIN_RSA_BITS) throw problem(`the key has ${modulusLength} bits, and a JWT needs ${MIN_RSA_BITS}`);
  const pss = algorithm === "PS256" && { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
  const signing = { key, dsaEncoding: "ieee-p1363" as const, ...pss };
  return { algorithm, sign: (content) => sign("sha256", Buffer.from(content), signing).toString("base64url") };
}

/** The parser's own message would quote the key. */
function jsonIn(text: string): JsonObject {
  try {
    const json: unknown = JSON.parse(text);
    return isObject(json) ? json : {};
  } catch {
    return {};
  }
}
