import { fieldReader, type Json } from "../core/json.js";
import {
  type FileCredential,
  isCredentialFile,
  isTextFile,
  namesCredential,
  REDACTED,
  Secrets,
} from "../core/secrets.js";
import { proxyUrls } from "../http/transport/proxy.js";
import { asFilledIn, isInLogin, isTemplated, type Substitution, secretIn } from "./interpolate.js";
import { mapLeaves, type Path, type Problem } from "./tree.js";

/** A shorter value from a variable with an ordinary name is a setting, such as a language or a page size. */
const MIN_UNNAMED_LENGTH = 8;
const ROTATED_KEPT = 16;
/** `sort_key=created_at` written out in a config is no credential, and must stay in the data. `api_key` is one. */
const MAY_BE_A_SETTING = /^(?!.*(api|access|secret|private|auth|app|client|subscription|licen[cs]e)).*key$/i;
const USER_NAMED = ["headers", "body", "set", "params", "options"];
/** A login form may have any name for its password, such as `user[pass]`. A body that is one text holds it too. */
const LOGIN_SECRET = /^body$|pass|secret|(^|[^a-z])(pwd?|pin)($|[^a-z])/i;
const CREDENTIAL_KEY =
  /(^|\.)(password|passphrase|token|secret|client_secret|refresh_token|secret_key|private_key|session_token|auth\.value|tls\.key)$/;

/**
 * A credential is a value read from a file, or one whose variable, key, header or query parameter is named like a
 * credential. Other variables in a request's headers, query or body are redacted too, except in successful responses.
 */
export function findSecrets(tree: unknown, substitutions: Substitution[], env: NodeJS.ProcessEnv): Secrets {
  const secrets = new Secrets();
  const addCredential = (value: string, path: Path, isText = false): void => {
    (isText ? secrets.texts : secrets.written).push({ path, value });
    // A template can send a computed field, so an API may echo that too.
    if (path[0] === "request" || (path[0] === "fields" && !isText)) secrets.hideCredential(value);
    else secrets.hide(value);
  };

  mapLeaves(tree, [], (leaf, path) => {
    const value = typeof leaf === "number" && isInLogin(path) ? String(leaf) : leaf;
    if (typeof value !== "string" || isSessionToken(tree, path)) return;
    const given = substitutions.filter((substitution) => substitution.path.join() === path.join());
    for (const { name, secret } of writtenTexts(value, path).flatMap((text) => credentialsIn(text, path))) {
      const isSetting =
        !path.includes("headers") && MAY_BE_A_SETTING.test(name) && !given.some((from) => secret.includes(from.value));
      if (isSetting) secrets.hide(secret);
      else addCredential(secret, path);
    }
    if (isKeyAsUserName(tree, path)) addCredential(value, path);
    const query = isUrl(path) ? (value.split("?")[1] ?? "") : "";
    for (const from of given) {
      const isSent = isUserNamed(path) || path.includes("body") || query.includes(from.value);
      if (from.variable === undefined || namesCredential(from.variable))
        addCredential(from.value, path, from.file !== undefined && isTextFile(from.file, from.value));
      else if (isSent && from.value.length >= MIN_UNNAMED_LENGTH) secrets.hide(from.value);
    }
    const rotating = given.filter(mayRotate);
    if (rotating.length > 0) secrets.fromFiles.push(fileCredential(value, path, rotating, secrets));
  });
  for (const proxy of proxyUrls(env)) for (const { secret } of credentialsIn(proxy, ["url"])) secrets.hide(secret);
  return secrets;
}

/** A prompt must not change under a run. In a body even one word may be a prompt, so there only a name makes a credential. */
function mayRotate(from: Substitution): from is Substitution & { file: string } {
  const { file, value, path } = from;
  if (file === undefined) return false;
  if (holdsCredential(path) || isInLogin(path) || isCredentialFile(file)) return true;
  return !isTextFile(file, value) && !path.includes("body");
}

function fileCredential(
  value: string,
  path: Path,
  given: (Substitution & { file: string })[],
  secrets: Secrets,
): FileCredential {
  // One value may hold several secrets, such as a URL and the password in it.
  const hide = secrets.rotating(ROTATED_KEPT * given.length, path[0] === "request");
  return {
    key: path.join("."),
    value,
    files: given.map(({ file, value: content }) => ({ path: file, content })),
    fill(texts) {
      const contents = texts.map(secretIn);
      const filled = given.reduceRight((text, { at, value: first }, n) => {
        const end = at + asFilledIn(first, path).length;
        return text.slice(0, at) + asFilledIn(contents[n] ?? first, path) + text.slice(end);
      }, value);
      if (filled !== value)
        for (const secret of [...contents, ...credentialsIn(filled, path).map((found) => found.secret)]) hide(secret);
      return filled;
    },
  };
}

/** `Secrets.live` finds a credential by its value and its key's name, so it cannot tell such twins apart. */
export function twinWarnings({ fromFiles }: Secrets): Problem[] {
  const filesOf = ({ files }: FileCredential): string => files.map(({ path }) => path).join(" and ");
  const nameOf = ({ key }: FileCredential): string | undefined => key.split(".").at(-1);
  return fromFiles.flatMap((one) => {
    const first = fromFiles.find((other) => other.value === one.value && nameOf(other) === nameOf(one)) ?? one;
    if (filesOf(first) === filesOf(one)) return [];
    const message = `${one.key} has the same value as ${first.key}, so after a rotation both may follow ${filesOf(first)}. Name one file in both, or give them different values.`;
    return { path: one.key.split(".").map((step) => (/^\d+$/.test(step) ? Number(step) : step)), message };
  });
}

/** Returns a copy that is safe to print. Redacts by key as well, which covers very short credentials. */
export function withoutSecrets<T>(tree: T, secrets: Secrets): T {
  return mapLeaves(tree, [], (value, path) => {
    if (holdsCredential(path) && !isSessionToken(tree, path)) return REDACTED;
    if (typeof value !== "string") return value;
    return secrets.scrub(value);
  }) as T;
}

/** Of an expression, only a text in quotes can be a credential. `token: response.body.token` holds none. */
function writtenTexts(value: string, path: Path): string[] {
  if (path[0] !== "fields" && path[0] !== "columns") return [value];
  const quoted = [...value.matchAll(/"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'/g)];
  const whole = holdsCredential(path) ? quoted.filter(([text]) => text === value.trim()) : quoted;
  return whole.map(([, double, single]) => double ?? single ?? "");
}

function isUrl(path: Path): boolean {
  return String(path.at(-1)).endsWith("url");
}

/** Whether the path is in a section whose keys the user chooses, such as `headers`. */
function isUserNamed(path: Path): boolean {
  return path.slice(0, -1).some((step) => USER_NAMED.includes(String(step)));
}

function holdsCredential(path: Path): boolean {
  if (isInLogin(path) && LOGIN_SECRET.test(String(path.at(-1)))) return true;
  return isUserNamed(path) ? namesCredential(String(path.at(-1))) : CREDENTIAL_KEY.test(path.join("."));
}

function sibling(tree: unknown, path: Path, key: string): unknown {
  return fieldReader([...path.slice(0, -1), key].join("."))(tree as Json);
}

/** A session's `token` is an expression that says where the token is. */
function isSessionToken(tree: unknown, path: Path): boolean {
  return path.slice(-2).join(".") === "auth.token" && sibling(tree, path, "type") === "session";
}

/** Some APIs take their key as the user name of basic auth, with no password. */
function isKeyAsUserName(tree: unknown, path: Path): boolean {
  if (path.slice(-2).join(".") !== "auth.username") return false;
  return sibling(tree, path, "type") === "basic" && !sibling(tree, path, "password");
}

function credentialsIn(value: string, path: Path): { name: string; secret: string }[] {
  if (holdsCredential(path)) {
    // A value with a placeholder comes from the row.
    if (isTemplated(path) && /\{\w[\w.]*\}(?!\})/.test(value)) return [];
    // "Bearer abc" holds abc, which an API may echo alone.
    return [
      { name: isUserNamed(path) ? String(path.at(-1)) : "", secret: value.replace(/^(Bearer|Basic|Token) +/i, "") },
    ];
  }
  if (!isUrl(path) && !path.includes("command")) return [];
  const password = /\w:\/\/[^/:@]*:([^/]*)@/.exec(value)?.[1];
  const parameters = [...value.matchAll(/[?&]([^=&{}]+)=([^&#{}]+)/g)]
    .filter(([, name = ""]) => namesCredential(name))
    // A parameter named just "key" is an API key.
    .map(([, name = "", secret = ""]) => ({ name: name === "key" ? "api_key" : name, secret }));
  return password ? [{ name: "password", secret: password }, ...parameters] : parameters;
}
