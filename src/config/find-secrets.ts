import { namesCredential, REDACTED, Secrets } from "../core/secrets.js";
import { proxyUrls } from "../http/proxy.js";
import { isTemplated, type Substitution } from "./interpolate.js";
import { mapLeaves, type Path } from "./tree.js";

/** A shorter value from a variable with an ordinary name is a setting, such as a language or a page size. */
const MIN_UNNAMED_LENGTH = 8;
const USER_NAMED = ["headers", "body", "set", "params", "options"];
const CREDENTIAL_KEY = /(^|\.)(password|passphrase|token|secret|client_secret|refresh_token|auth\.value|tls\.key)$/;

/**
 * A credential is the content of a file, or a value whose variable, key, header or query parameter is named like one.
 * Other variables in a request's headers, query or body may be secret too, and are hidden wherever that costs no data.
 */
export function findSecrets(tree: unknown, substitutions: Substitution[]): Secrets {
  const secrets = new Secrets();
  const addCredential = (value: string, path: Path): void =>
    path[0] === "request" ? secrets.hideCredential(value) : secrets.hide(value);

  mapLeaves(tree, [], (value, path) => {
    if (typeof value !== "string") return;
    for (const credential of credentialsIn(value, path)) addCredential(credential, path);
    const query = isUrl(path) ? (value.split("?")[1] ?? "") : "";
    for (const from of substitutions.filter((substitution) => substitution.path.join() === path.join())) {
      const isSent = isUserNamed(path) || path.includes("body") || query.includes(from.value);
      if (from.variable === undefined || namesCredential(from.variable)) addCredential(from.value, path);
      else if (isSent && from.value.length >= MIN_UNNAMED_LENGTH) secrets.hide(from.value);
    }
  });
  for (const proxy of proxyUrls()) for (const password of credentialsIn(proxy, ["url"])) secrets.hide(password);
  return secrets;
}

/** A copy of some options that is safe to print, even where a credential is too short to be searched for. */
export function withoutSecrets<T>(tree: T, secrets: Secrets): T {
  return mapLeaves(tree, [], (value, path) => {
    if (holdsCredential(path)) return REDACTED;
    if (typeof value !== "string") return value;
    return secrets.scrub(value);
  }) as T;
}

function isUrl(path: Path): boolean {
  return String(path.at(-1)).endsWith("url");
}

/** Under a section whose keys the user chooses, the name decides. */
function isUserNamed(path: Path): boolean {
  return path.slice(0, -1).some((step) => USER_NAMED.includes(String(step)));
}

function holdsCredential(path: Path): boolean {
  return isUserNamed(path) ? namesCredential(String(path.at(-1))) : CREDENTIAL_KEY.test(path.join("."));
}

function credentialsIn(value: string, path: Path): string[] {
  // "Bearer abc" holds abc, which an API may echo alone. A value with a field in it comes from the row.
  if (holdsCredential(path))
    return path.some(isTemplated) && /\{\w[\w.]*\}(?!\})/.test(value)
      ? []
      : [value.replace(/^(Bearer|Basic|Token) +/i, "")];
  if (!isUrl(path)) return [];
  const password = /^\w+:\/\/[^/:@]*:([^/]*)@/.exec(value)?.[1];
  const parameters = [...value.matchAll(/[?&]([^=&{}]+)=([^&#{}]+)/g)].filter(([, name]) =>
    namesCredential(name ?? ""),
  );
  return [...(password ? [password] : []), ...parameters.map(([, , secret]) => secret ?? "")];
}
