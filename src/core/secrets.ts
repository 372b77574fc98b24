import { FatalError, messageOf } from "./errors.js";
import { derived, type Live, LiveFiles } from "./files/live-files.js";
import { isObject } from "./json.js";
import type { Log } from "./runtime.js";

export const REDACTED = "[redacted]";
/** In a request's hash, stands for a credential and for `{_request_id}`. No template changes its spelling. It is part of the stored format. */
export const BLANK = "rowcall-blank";

/** Shorter values occur in ordinary text by chance. A printed config still redacts them by key. */
const MIN_LENGTH = 4;
const MIN_LENGTH_IN_DATA = 8;
/** Calls under way may still carry a token that has been replaced. */
const ROTATING_KEPT = 8;

const CREDENTIAL_WORD =
  /(?:^|[^a-z])(?:key|apikey|token|secret|[a-z]*password|[a-z]*passwd|pwd|pass|passphrase|auth|authorization|cookie|credentials?|signature|sig)$/;

/** Whether a header, parameter, key or variable of this name holds a credential: `X-API-Key`, `accessToken`. */
export function namesCredential(name: string): boolean {
  const words = name.replace(/([a-z])([A-Z])/g, "$1_$2").toLowerCase();
  return CREDENTIAL_WORD.test(words) && !words.includes("idempotency");
}

/** A credential, and the path of the config's value that holds it. */
export interface WrittenCredential {
  path: (string | number)[];
  value: string;
}

/** A value of the config that holds a credential from a `${file:…}`. */
export interface FileCredential {
  /** The config key, with dots. */
  key: string;
  /** As it was when the config was loaded. */
  value: string;
  /** The absolute path of each file, and its content at that time. */
  files: { path: string; content: string }[];
  /** Makes the value from the files' texts, and hides what is new in it. */
  fill(texts: string[]): string;
}

/** Removes the secrets from a text. */
export type Scrub = (text: string) => string;

/** The values to redact, in every encoding that a request can give them. */
export class Secrets {
  /** A request's hash leaves these out, so that a new key makes no result outdated. A prompt from a file is not among them. */
  readonly written: WrittenCredential[] = [];
  readonly fromFiles: FileCredential[] = [];
  readonly files = new LiveFiles();
  /** Those files that hold text, such as a prompt. They are hidden like credentials, and are part of the hash. */
  readonly texts: WrittenCredential[] = [];
  private readonly hidden = new Set<string>();
  private readonly credentials = new Set<string>();
  private readonly rotations: { latest: Set<string>; isInData: boolean }[] = [];
  private readonly lent = new Set<string[]>();
  private spelled = new Map<string, string[]>();
  private needles: { anywhere: string[]; inData: string[] } | undefined;

  /** Hides a value from logs, errors, stored URLs and failed responses. */
  hide(value: string): void {
    this.hidden.add(value);
    this.needles = undefined;
  }

  /** Also hides it from successful responses, where an API may echo what it was sent. */
  hideCredential(value: string): void {
    this.credentials.add(value);
    this.needles = undefined;
  }

  /**
   * Takes a string of the config, and gives it with the present content of each `${file:…}` in it. `key` is the end of
   * its config key, such as "sasl.password". It tells apart two keys that begin with the same value.
   */
  live(value: string, key = ""): Live<string> {
    const found = this.fromFiles.find((one) => one.value === value && (!key || `.${one.key}`.endsWith(`.${key}`)));
    if (!found) return () => value;
    const texts = found.files.map(({ path, content }) => this.files.follow(path, content));
    return derived(texts, (...present) => found.fill(present));
  }

  /** As `live`, for each string in a section of the config. */
  liveTree<T>(tree: T, key = ""): Live<T> {
    if (typeof tree === "string") return this.live(tree, key) as Live<T>;
    if (!isObject(tree) && !Array.isArray(tree)) return () => tree;
    const names = Object.keys(tree);
    const members = Object.entries(tree).map(([name, member]) => this.liveTree<unknown>(member, name));
    if (!members.some(({ reread }) => reread)) return () => tree;
    return derived(members, (...present) =>
      Array.isArray(tree) ? present : Object.fromEntries(names.map((name, n) => [name, present[n]])),
    ) as Live<T>;
  }

  /** Returns a function that hides rotating credentials. Only the latest few are remembered. */
  rotating(kept = ROTATING_KEPT, isInData = true): (value: string) => void {
    const latest = new Set<string>();
    this.rotations.push({ latest, isInData });
    return (value) => {
      const isKnown = latest.delete(value);
      latest.add(value);
      if (isKnown) return;
      if (latest.size > kept) latest.delete(latest.values().next().value as string);
      this.needles = undefined;
    };
  }

  /** Hides credentials that one row has obtained, until the returned function is called. */
  hideWhileInUse(values: string[]): () => void {
    this.lent.add(values);
    this.needles = undefined;
    return () => {
      this.lent.delete(values);
      this.needles = undefined;
    };
  }

  scrub(text: string): string {
    return redact(text, this.search().anywhere);
  }

  /** For line-by-line output: also redacts each line of a multi-line secret. */
  scrubLine(line: string): string {
    const parts = this.search().anywhere.flatMap((value) => (value.includes("\n") ? value.split(/\r?\n/) : []));
    return redact(
      this.scrub(line),
      parts.filter((part) => part.length >= MIN_LENGTH),
    );
  }

  /** For successful responses: removes only known credentials. */
  scrubData(text: string): string {
    return redact(text, this.search().inData);
  }

  get hasCredentials(): boolean {
    return this.search().inData.length > 0;
  }

  /** Whoever keeps a text for later keeps these with it, for `redact`. By then a rotating credential may be forgotten. */
  credentialsIn(text: string): string[] {
    return this.search().inData.filter((value) => text.includes(value));
  }

  scrubError(error: unknown): FatalError {
    const fatal = error instanceof FatalError ? error : new FatalError(messageOf(error));
    fatal.message = this.scrub(fatal.message);
    fatal.stack = `${fatal.name}: ${fatal.message}`;
    return fatal;
  }

  guard(log: Log): Log {
    const scrubText = (_: string, value: unknown): unknown => (typeof value === "string" ? this.scrub(value) : value);
    return (level, message, fields = {}) =>
      log(level, this.scrub(message), JSON.parse(JSON.stringify(fields, scrubText)));
  }

  private search(): { anywhere: string[]; inData: string[] } {
    if (this.needles) return this.needles;
    const rotated = (inData: boolean): string[] =>
      this.rotations.flatMap(({ latest, isInData }) => (isInData === inData ? [...latest] : []));
    const credentials = [...this.credentials, ...rotated(true), ...[...this.lent].flat()];
    // A cookie may change with every answer, so only new values are spelled out.
    const all = [...this.hidden, ...rotated(false), ...credentials];
    const spelled = new Map<string, string[]>();
    for (const value of all) spelled.set(value, this.spelled.get(value) ?? spellings(value));
    this.spelled = spelled;
    const needles = (values: string[], minLength: number): string[] => {
      const found = new Set<string>();
      for (const value of values)
        if (value.length >= minLength) for (const one of spelled.get(value) ?? []) found.add(one);
      // Longest first, so that a secret which contains another is removed whole.
      return [...found].sort((a, b) => b.length - a.length);
    };
    this.needles = { anywhere: needles(all, MIN_LENGTH), inData: needles(credentials, MIN_LENGTH_IN_DATA) };
    return this.needles;
  }
}

/** What follows "Basic" in an Authorization header. */
export function basicLogin(username: string, password: string): string {
  return Buffer.from(`${username}:${password}`).toString("base64");
}

export function formEncoded(text: string): string {
  return new URLSearchParams({ v: text }).toString().slice("v=".length);
}

function spellings(value: string): string[] {
  const inJson = (text: string): string => JSON.stringify(text).slice(1, -1);
  const all = [
    value,
    inJson(value),
    inJson(value).replaceAll("/", "\\/"),
    // An API that echoes a JSON body as a string escapes it twice.
    inJson(inJson(value)),
    formEncoded(value),
    encodeURIComponent(value.toWellFormed()),
    encodeURI(value.toWellFormed()),
  ];
  return [...new Set(all)];
}

export function redact(text: string, values: string[]): string {
  let result = text;
  for (const value of values) if (result.includes(value)) result = result.replaceAll(value, REDACTED);
  return result;
}

/** Whether a `${file:…}` holds text such as a prompt. A key is one word of ASCII, or PEM, or its file is named like one. */
export function isTextFile(path: string, content: string): boolean {
  if (isCredentialFile(path)) return false;
  return /[^!-~]/.test(content.trim().replace(/^(Bearer|Basic|Token) +/i, "")) && !content.includes("-----BEGIN ");
}

/** Whether a file is named like a credential: `api-key`, `token.txt`. */
export function isCredentialFile(path: string): boolean {
  const name = path.replace(/^.*[\\/]/, "");
  return namesCredential(name) || namesCredential(name.replace(/\.\w+$/, ""));
}
