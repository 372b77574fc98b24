import type { TlsOptions } from "../../config/tls.js";
import type { Live } from "../../core/files/live-files.js";
import type { DialectName } from "./connection/dialect-name.js";
import { UrlSettings } from "./connection/url-settings.js";
import { readUrlTls, type TlsMode } from "./connection/url-tls.js";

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
  tlsMode: TlsMode;
  tls?: TlsOptions;
  /** Without TLS, MySQL may be asked for the key that encrypts the password. */
  allowPublicKeyRetrieval?: boolean;
  applicationName: string;
  /** 0 means no limit. */
  loginTimeoutMs?: number;
  /** What the URL asks for and does not get. */
  warnings: string[];
  /** The present login and certificates, where files may change them. */
  login?: Live<Pick<Address, "username" | "password" | "tls">>;
}

export const LOGIN_TIMEOUT_MS = 10_000;
const LOGIN_TIMEOUT_RANGE_MS = { least: 1000, most: 86_400_000 };

const NAMES = { postgresql: "PostgreSQL", mysql: "MySQL", sqlserver: "SQL Server", oracle: "Oracle" };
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

/** Reads a native or a JDBC URL, together with the source's `tls`. Its errors and warnings quote no part that may be secret. */
export function parseAddress(url: string, tls?: TlsOptions): Address {
  const parts = FORMS.map((form) => form.exec(url.trim())?.groups).find(Boolean);
  const [dialect, usualPort] = SCHEMES[parts?.scheme?.toLowerCase() ?? ""] ?? [];
  if (!parts || !dialect) {
    const forms = "jdbc:sqlserver://host:1433;databaseName=db or jdbc:oracle:thin:@host:1521/service";
    throw new Error(`must be like postgresql://host:5432/db, mysql://host:3306/db, ${forms}, with one host`);
  }
  const settings = new UrlSettings(parts.query ?? "", parts.properties ?? "");
  const hasInstances = dialect === "sqlserver" || dialect === "oracle";
  const instance = hasInstances ? settings.text(parts.instance, "instanceName") : undefined;
  const schema = settings.take("currentSchema", "schema")?.value;
  const port = settings.text(parts.port, "portNumber");
  return {
    dialect,
    host: (parts.host ?? "").replace(/^\[|\]$/g, ""),
    port: port ? Number(port) : instance && dialect === "sqlserver" ? undefined : usualPort,
    database: settings.text(decoded(parts.database), "databaseName", "database"),
    instance,
    ...(dialect === "postgresql" ? { options: sessionOptions(settings.take("options")?.value, schema) } : { schema }),
    username: settings.text(parts.user ?? decoded(parts.username), "user", "username"),
    password: settings.text(parts.secret ?? decoded(parts.password), "password"),
    ...readUrlTls(dialect, settings, parts.protocol?.toLowerCase() === "tcps:", tls),
    allowPublicKeyRetrieval:
      dialect === "mysql" && settings.flag("allowPublicKeyRetrieval", "get-server-public-key")?.isOn,
    applicationName: (dialect !== "oracle" && settings.take("application_name")?.value) || "rowcall",
    loginTimeoutMs: loginTimeoutOf(dialect, settings),
    warnings: settings.finish(NAMES[dialect]),
  };
}

export function describeAddress({ dialect, host, port, database, instance }: Address): string {
  return `${NAMES[dialect]} at ${host}${port ? `:${port}` : ""}${instance ? `\\${instance}` : ""}${database ? `/${database}` : ""}`;
}

/** As with libpq, a CA that is given is checked even where the URL asks for encryption alone. */
export function checksCertificate({ tlsMode, tls }: Address): boolean {
  return tlsMode === "verify-ca" || tlsMode === "verify-full" || !!tls?.ca;
}

function loginTimeoutOf(dialect: DialectName, settings: UrlSettings): number | undefined {
  const setting = settings.take("connect_timeout", "loginTimeout");
  if (!setting) return undefined;
  if (!/^\d+(\.\d+)?$/.test(setting.value)) return void settings.ignore(setting, "it must be a number");
  // MySQL's drivers count `connectTimeout` in milliseconds, and its client counts `connect_timeout` in seconds.
  const ms = Number(setting.value) * (dialect === "mysql" && /^connecttimeout$/i.test(setting.key) ? 1 : 1000);
  return ms && Math.min(Math.max(ms, LOGIN_TIMEOUT_RANGE_MS.least), LOGIN_TIMEOUT_RANGE_MS.most);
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
