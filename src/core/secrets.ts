import type { Log } from "./runtime.js";

export const REDACTED = "[redacted]";

/** Shorter values turn up in ordinary text by chance. Where config holds them, they are hidden by their key. */
const MIN_LENGTH = 4;
const MIN_LENGTH_IN_DATA = 8;

const CREDENTIAL_WORD =
  /(?:^|[^a-z])(?:key|apikey|token|secret|password|passwd|pwd|pass|passphrase|auth|authorization|cookie|credentials?|signature|sig)$/;

/** Whether a header, parameter, key or variable of this name holds a credential: `X-API-Key`, `accessToken`. */
export function namesCredential(name: string): boolean {
  const words = name.replace(/([a-z])([A-Z])/g, "$1_$2").toLowerCase();
  return CREDENTIAL_WORD.test(words) && !words.includes("idempotency");
}

/** The values that must not leave the process, in each spelling that a request can give them. */
export class Secrets {
  private hidden: string[] = [];
  private credentials: string[] = [];

  /** Hides a value from logs, errors, stored URLs and failed responses. */
  hide(value: string): void {
    if (value.length >= MIN_LENGTH) this.hidden = withSpellings(this.hidden, value);
  }

  /** Also hides it from successful responses, where an API may echo what it was sent. */
  hideCredential(value: string): void {
    this.hide(value);
    if (value.length >= MIN_LENGTH_IN_DATA) this.credentials = withSpellings(this.credentials, value);
  }

  scrub(text: string): string {
    return redact(text, this.hidden);
  }

  /** For data that was paid for: removes only what is known to be a credential. */
  scrubData(text: string): string {
    return redact(text, this.credentials);
  }

  guard(log: Log): Log {
    const scrubText = (_: string, value: unknown): unknown => (typeof value === "string" ? this.scrub(value) : value);
    return (level, message, fields = {}) =>
      log(level, this.scrub(message), JSON.parse(JSON.stringify(fields, scrubText)));
  }
}

function withSpellings(known: string[], value: string): string[] {
  const json = JSON.stringify(value).slice(1, -1);
  const form = new URLSearchParams({ v: value }).toString().slice("v=".length);
  const whole = value.toWellFormed();
  // An API that echoes a JSON body as a string escapes it twice.
  const jsonInJson = JSON.stringify(json).slice(1, -1);
  const spellings = [
    value,
    json,
    jsonInJson,
    json.replaceAll("/", "\\/"),
    form,
    encodeURIComponent(whole),
    encodeURI(whole),
  ];
  // Longest first, so that a secret which contains another is removed whole.
  return [...new Set([...known, ...spellings])].sort((a, b) => b.length - a.length);
}

function redact(text: string, values: string[]): string {
  let result = text;
  for (const value of values) if (result.includes(value)) result = result.replaceAll(value, REDACTED);
  return result;
}
