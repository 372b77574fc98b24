import type { TlsOptions } from "../../config/tls.js";
import type { Live } from "../../core/files/live-files.js";

type DialectName = "postgresql" | "mysql" | "sqlserver" | "oracle";

export interface Address {
  dialect: DialectName;
  host: string;
  /** Undefined for a named SQL Server instance, whose port is looked up. */
  port: number | undefined;
  /** For Oracle, the service name. */
  database?: string;
  /** SQL Server's named instance, or Oracle's SID. */
  instance?: string;
  schema?: string;
  /** PostgreSQL's settings for a session, as on its command line. */
  options?: string;
  username?: string;
  password?: string;
  /** `encrypt` checks the server's certificate only against a CA in `tls`. */
  security: "none" | "encrypt" | "verify";
  tls?: TlsOptions;
  /** The present login and certificates, where files may change them. */
  login?: Live<Pick<Address, "username" | "password" | "tls">>;
}

const SCHEMES: Record<string, [DialectName, number] | undefined> = {
  postgres: ["postgresql", 5432],
  postgresql: ["postgresql", 5432],
  mysql: ["mysql", 3306],
  mariadb: ["mysql", 3306],
  sqlserver: ["sqlserver", 1433],
  mssql: ["sqlserver", 1433],
  oracle: ["oracle", 1521],
};
const HOST = String.raw`(?<host>\[[\da-f:]+\]|[\w.-]+)`;
const PORT = String.raw`(?::(?<port>\d{1,5}))?`;
const QUERY = String.raw`(?:\?(?<query>.*))?`;
const FORMS = [
  String.raw`(?<scheme>sqlserver)://${HOST}(?:\\(?<instance>\w+))?${PORT}(?<properties>;.*)?`,
  String.raw`(?<scheme>oracle):thin:(?:(?<user>[^/@]+)/"?(?<secret>.*?)"?)?@(?<protocol>tcps?:)?(?://)?${HOST}${PORT}(?:/(?<database>[\w.$#-]+)|:(?<instance>[\w$#]+))${QUERY}`,
  String.raw`(?<scheme>\w+)://(?:(?<username>[^:/?]*)(?::(?<password>[^/?]*))?@)?${HOST}${PORT}(?:/(?<database>[^/?]*))?${QUERY}`,
].map((form) => new RegExp(`^(?:jdbc:)?${form}$`, "is"));

const SECURITY: Record<string, Address["security"] | undefined> = {
  disable: "none",
  disabled: "none",
  false: "none",
  allow: "none",
  prefer: "none",
  preferred: "none",
  optional: "none",
  require: "encrypt",
  required: "encrypt",
  trust: "encrypt",
  true: "verify",
  mandatory: "verify",
  verifyca: "verify",
  verifyfull: "verify",
  verifyidentity: "verify",
};
const SECURITY_KEYS = ["sslmode", "ssl", "usessl", "encrypt"];
/** URL settings that are unsafe to ignore, because they affect security or the server's address. */
const UNSAFE_TO_IGNORE =
  /ssl|tls|truststore|keystore|wallet|certificate|integratedsecurity|authentication|^(host|hostaddr|port|dbname|service|socket)$/;

/** Reads a native or a JDBC URL. Its errors quote no part that may be secret. */
export function parseAddress(url: string): Address {
  const parts = FORMS.map((form) => form.exec(url.trim())?.groups).find(Boolean);
  const [dialect, usualPort] = SCHEMES[parts?.scheme?.toLowerCase() ?? ""] ?? [];
  if (!parts || !dialect) {
    const forms = "jdbc:sqlserver://host:1433;databaseName=db or jdbc:oracle:thin:@host:1521/service";
    throw new Error(`must be like postgresql://host:5432/db, mysql://host:3306/db, ${forms}, with one host`);
  }
  const settings = new Map(
    settingsOf(parts).map(([key, value]) => [key.trim().toLowerCase().replace(/[_-]/g, ""), value]),
  );
  const unsupported = [...settings.keys()].find(
    (key) =>
      UNSAFE_TO_IGNORE.test(key) &&
      ![...SECURITY_KEYS, "trustservercertificate"].includes(key) &&
      !/^(false|sqlpassword)$/i.test(settings.get(key) ?? ""),
  );
  if (unsupported)
    throw new Error(
      `has the setting "${unsupported}", which rowcall lacks. The server's address goes in the URL itself, and certificates under "tls"`,
    );
  const instance = parts.instance ?? settings.get("instancename");
  const schema = settings.get("currentschema") ?? settings.get("schema");
  const port = parts.port ?? settings.get("portnumber");
  return {
    dialect,
    host: (parts.host ?? "").replace(/^\[|\]$/g, ""),
    port: port ? Number(port) : instance && dialect === "sqlserver" ? undefined : usualPort,
    database: decoded(parts.database) ?? settings.get("databasename") ?? settings.get("database"),
    instance,
    ...(dialect === "postgresql" ? { options: sessionOptions(settings.get("options"), schema) } : { schema }),
    username: parts.user ?? decoded(parts.username) ?? settings.get("user") ?? settings.get("username"),
    password: parts.secret ?? decoded(parts.password) ?? settings.get("password"),
    security: parts.protocol?.toLowerCase() === "tcps:" ? "verify" : securityOf(dialect, settings),
  };
}

export function describeAddress({ dialect, host, port, database, instance }: Address): string {
  const name = { postgresql: "PostgreSQL", mysql: "MySQL", sqlserver: "SQL Server", oracle: "Oracle" }[dialect];
  return `${name} at ${host}${port ? `:${port}` : ""}${instance ? `\\${instance}` : ""}${database ? `/${database}` : ""}`;
}

/** As with libpq, a CA that is given is checked even where the URL asks for encryption alone. */
export function checksCertificate({ security, tls }: Address): boolean {
  return security === "verify" || !!tls?.ca;
}

function sessionOptions(given: string | undefined, searchPath: string | undefined): string | undefined {
  const path = searchPath && `-c search_path=${searchPath.replace(/[\\ ]/g, "\\$&")}`;
  return [given, path].filter(Boolean).join(" ") || undefined;
}

function decoded(part: string | undefined): string | undefined {
  try {
    return decodeURIComponent(part ?? "") || undefined;
  } catch {
    throw new Error("has a stray percent sign. Write it as %25");
  }
}

/** In a SQL Server URL, braces quote a value, and a closing brace inside is doubled. */
function settingsOf({ query = "", properties = "" }: Record<string, string | undefined>): [string, string][] {
  const listed = [...properties.matchAll(/;([^=;]+)=(?:\{((?:[^}]|\}\})*)\}|([^;]*))/g)];
  return [
    ...new URLSearchParams(query),
    ...listed.map(([, key = "", guarded, bare = ""]): [string, string] => [
      key,
      guarded?.replaceAll("}}", "}") ?? bare,
    ]),
  ];
}

function securityOf(dialect: DialectName, settings: Map<string, string>): Address["security"] {
  const key = SECURITY_KEYS.find((one) => settings.has(one));
  const asked = key ? settings.get(key) : dialect === "sqlserver" ? "true" : "false";
  const security = SECURITY[asked?.toLowerCase().replace(/[_-]/g, "") ?? ""];
  if (!security) throw new Error(`has a value for "${key}" that rowcall lacks`);
  return security === "verify" && settings.get("trustservercertificate")?.toLowerCase() === "true"
    ? "encrypt"
    : security;
}
