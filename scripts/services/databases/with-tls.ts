// PostgreSQL and MySQL as the stack runs them: with a certificate for 127.0.0.1 from a private CA. Both also take logins without TLS.

import { postgresqlServer, postgresqlTls } from "../postgresql.js";
import { isInstalled, type Server } from "../server.js";
import { mysqlServer } from "./mysql.js";
import { type KeyPair, PrivateCa } from "./private-ca.js";

/** `variable` gets the path of the CA's certificate. Without `openssl`, the server has no TLS. */
function withTls(
  define: (dir: string, more?: string[]) => Promise<Server>,
  settings: (files: KeyPair) => string[],
  variable: string,
): (dir: string) => Promise<Server> {
  return async (dir) => {
    if (!isInstalled("openssl")) return define(dir);
    const ca = new PrivateCa(dir);
    return { ...(await define(dir, settings(ca.issue("server")))), variables: { [variable]: ca.path } };
  };
}

export function mysqlTls({ cert, key }: KeyPair): string[] {
  return [`--ssl-cert=${cert}`, `--ssl-key=${key}`];
}

export const postgresqlWithTls = withTls(postgresqlServer, postgresqlTls, "POSTGRESQL_CA");
export const mysqlWithTls = withTls(mysqlServer, mysqlTls, "MYSQL_CA");
