import type { TlsOptions } from "../../config/tls.js";
import type { Live } from "../../core/files/live-files.js";

export interface Login {
  username?: string | undefined;
  password?: string | undefined;
  /** The config key that holds the password. */
  passwordKey?: string;
  /** A file is behind the user or the password. */
  mayRotate?: boolean;
  /** With PEM text. */
  tls?: TlsOptions | undefined;
}

export interface Server {
  /** An origin. */
  url: string;
  /** Begins and ends with a slash. */
  pathPrefix?: string | undefined;
  database?: string | undefined;
  login?: Live<Login>;
}

export type Location = { server: Server } | { folder: string };

export function describeLocation(location: Location): string {
  if ("folder" in location) return `embedded ClickHouse in ${location.folder}`;
  return `ClickHouse at ${location.server.url}${location.server.pathPrefix ?? ""}`;
}
