import { nearest } from "../../../core/nearest.js";

export interface Setting {
  /** As it is written. */
  key: string;
  value: string;
  /** What messages call it. */
  label: string;
}

/** Ignoring such a setting could reach another server, or reach it less safely. */
const UNSAFE_TO_IGNORE =
  /ssl|tls|truststore|keystore|wallet|certificate|integratedsecurity|authentication|^(host|hostaddr|port|dbname|service|socket)$/;
const HARMLESS_KEY = /^(sslsni|sslcompression|sslnegotiation|hostnameincertificate)$/;
/** These ask for what rowcall does anyway. Node's lowest version of TLS is 1.2. */
const HARMLESS_VALUE = /^(false|sqlpassword|(tlsv1[.\d]*,)*tlsv1\.2(,tlsv1\.3)?)$/i;
/** Any other text may be the rest of a password with an unescaped "&" or ";". */
const LOOKS_LIKE_KEY = /^[a-z][a-z_. -]{0,60}$/i;
const BOOLEANS = new Map([
  ...["true", "yes", "on", "1"].map((word) => [word, true] as const),
  ...["false", "no", "off", "0"].map((word) => [word, false] as const),
]);

/** Makes `sslMode`, `ssl-mode` and `SSL_MODE` the same. */
export function folded(name: string): string {
  return name.trim().toLowerCase().replace(/[_-]/g, "");
}

/** The settings of a URL. Each one is either taken or reported. No message quotes a value, since it may be secret. */
export class UrlSettings {
  private readonly left = new Map<string, Setting>();
  private readonly known: string[] = [];
  private readonly warnings: string[] = [];

  /** `query` follows a "?". `properties` is SQL Server's ";key=value" list. */
  constructor(query: string, properties: string) {
    for (const [index, [key, value]] of [...queryPairs(query), ...propertyPairs(properties)].entries()) {
      const isKey = value !== undefined && LOOKS_LIKE_KEY.test(key.trim());
      const setting = { key, value: value ?? "", label: isKey ? `"${key.trim()}"` : `setting number ${index + 1}` };
      const earlier = this.left.get(folded(key));
      if (earlier && earlier.value !== setting.value) this.warn(setting, "is there twice, and the last value is used");
      this.left.set(folded(key), setting);
    }
  }

  /** The first of these synonyms that the URL has. */
  take(...names: string[]): Setting | undefined {
    this.known.push(...names);
    const [first, ...others] = names.flatMap((name) => this.left.get(folded(name)) ?? []);
    for (const name of names) this.left.delete(folded(name));
    for (const other of others) if (other.value !== first?.value) this.ignore(other, `${first?.label} replaces it`);
    return first;
  }

  /** `given` comes from the URL's own parts, and wins over a setting. */
  text(given: string | undefined, ...names: string[]): string | undefined {
    const setting = this.take(...names);
    if (setting && given !== undefined && given !== setting.value)
      this.ignore(setting, "the URL gives it another value before its settings");
    return given ?? setting?.value;
  }

  flag(...names: string[]): (Setting & { isOn: boolean }) | undefined {
    const setting = this.take(...names);
    const isOn = BOOLEANS.get(folded(setting?.value ?? ""));
    if (setting && isOn === undefined) this.ignore(setting, "it must be true or false");
    return setting && isOn !== undefined ? { ...setting, isOn } : undefined;
  }

  ignore(setting: Setting, why: string): void {
    this.warn(setting, `is ignored, because ${why}`);
  }

  warn({ label }: Setting, what: string): void {
    this.warnings.push(`the URL's ${label} ${what}`);
  }

  /** Returns all warnings, with one for each setting that nothing took. Throws if one of those is unsafe to ignore. */
  finish(database: string): string[] {
    for (const [name, setting] of this.left) {
      const hint = setting.label.startsWith('"') ? nearest(setting.key, this.closeTo(name)) : undefined;
      if (UNSAFE_TO_IGNORE.test(name) && !HARMLESS_KEY.test(name) && !HARMLESS_VALUE.test(setting.value)) {
        const advice = `The server's address goes in the URL itself, and certificates under "tls"`;
        throw new Error(`has ${setting.label}, a setting that rowcall lacks for ${database}. ${hint ?? advice}`);
      }
      this.ignore(setting, `rowcall has no such setting for ${database}${hint ? `. ${hint}` : ""}`);
    }
    return this.warnings;
  }

  /** Drivers have hundreds of settings, so only a name of about the same length is likely to be a typing error. */
  private closeTo(name: string): string[] {
    return this.known.filter((one) => one[0] === name[0] && Math.abs(folded(one).length - name.length) <= 2);
  }
}

type Pair = [key: string, value: string | undefined];

function queryPairs(query: string): Pair[] {
  return query
    .split("&")
    .flatMap((part) =>
      [...new URLSearchParams(part)].map(([key, value]): Pair => [key, part.includes("=") ? value : undefined]),
    );
}

/** Braces quote a value, and a closing brace inside is doubled. */
function propertyPairs(properties: string): Pair[] {
  return [...properties.matchAll(/;([^=;]+)(?:=(?:\{((?:[^}]|\}\})*)\}|([^;]*)))?/g)]
    .map(([, key = "", quoted, bare]): Pair => [key, quoted?.replaceAll("}}", "}") ?? bare])
    .filter(([key]) => key.trim());
}
