import { connect, type Socket } from "node:net";
import type { ConnectionOptions, FieldPacket } from "mysql2";
import { codeOf, messageOf, OutageError } from "../../../core/errors.js";
import { floatJson } from "../../../types/row-text.js";
import { type Address, checksCertificate, LOGIN_TIMEOUT_MS } from "../address.js";
import { TransportError } from "../connection/transport-error.js";
import { type Cell, type Driver, isNetworkError, needDriver } from "../dialect.js";

const SESSION = `SET ${[
  "time_zone = '+00:00'",
  // By default the server drops a reader that pauses for a minute, as one waiting for a slow API may.
  "net_write_timeout = 86400",
  // A limit that is set for the whole server would cut each query short, with no error.
  "sql_select_limit = 18446744073709551615",
  // Otherwise a connection that is used again would still see the snapshot of its first query.
  "autocommit = 1",
].join(", ")}`;
const EXACT = { supportBigNumbers: true, bigNumberStrings: true, dateStrings: true, jsonStrings: true };
const VECTOR = 242;
const TRANSIENT =
  /^(PROTOCOL_CONNECTION_LOST|ER_(CON_COUNT_ERROR|SERVER_SHUTDOWN|SERVER_OFFLINE_MODE|CONNECTION_KILLED|SESSION_WAS_KILLED|QUERY_INTERRUPTED|LOCK_WAIT_TIMEOUT))$/;

export const mysqlDriver: Driver = {
  async connect(address) {
    const { default: driver } = await import("mysql2").catch(needDriver("mysql2", 3));
    const socket = openSocket(address);
    const connection = driver.createConnection({ ...optionsOf(address), stream: socket });
    let lost: unknown;
    let failed = (_: unknown): void => {};
    connection.on("error", (error) => {
      lost ??= error;
      failed(error);
    });
    // mysql2 only ends its own half. A paused query would stay open in the server, and keep its lock on the table.
    const close = (): void => {
      connection.destroy();
      socket.destroy();
    };
    try {
      await new Promise<void>((resolve, reject) =>
        connection.query(SESSION, (error) => (error ? reject(error) : resolve())),
      );
    } catch (error) {
      close();
      throw loginError(error, address);
    }
    return {
      start({ sql, values, onColumns }, listener) {
        if (lost) {
          listener.end(new OutageError(messageOf(lost)));
          return connection;
        }
        failed = listener.end;
        let vectors: number[] = [];
        // A prepared statement binds its values, and its rows have all of a float's digits.
        connection
          .execute(sql, values)
          .on("fields", (given) => {
            const fields = (given ?? []) as unknown as FieldPacket[];
            vectors = fields.flatMap(({ columnType }, index) => (columnType === VECTOR ? [index] : []));
            onColumns?.(fields);
          })
          .on("result", (row) => {
            const cells = row as unknown as Cell[];
            for (const index of vectors) cells[index] = vectorText(cells[index] as unknown as number[] | null);
            listener.row(cells);
          })
          .on("error", listener.end)
          .on("end", () => listener.end());
        return connection;
      },
      close,
    };
  },

  isTransient: (error) => isNetworkError(error) || TRANSIENT.test(codeOf(error) ?? ""),
};

function openSocket({ host, port = 3306 }: Address): Socket {
  // mysql2 gives TLS no name for an IP address. Node then checks the certificate against `_host`, or else "localhost".
  return Object.assign(connect({ host, port, noDelay: true, keepAlive: true }), { _host: host });
}

function optionsOf(address: Address): ConnectionOptions {
  const { host, port, database, username, password, tlsMode, tls, applicationName, loginTimeoutMs } = address;
  const checks = { rejectUnauthorized: checksCertificate(address), verifyIdentity: tlsMode === "verify-full" };
  return {
    ...{ host, port, database, user: username, password, charset: "utf8mb4" },
    ...EXACT,
    // Older releases of mysql2 print a warning about this option.
    ...(address.allowPublicKeyRetrieval && { allowPublicKeyRetrieval: true }),
    ssl: tlsMode === "disable" ? undefined : { ...tls, ...checks },
    connectTimeout: loginTimeoutMs ?? LOGIN_TIMEOUT_MS,
    connectAttributes: { program_name: applicationName },
    rowsAsArray: true,
    flags: ["-LOCAL_FILES"],
  };
}

function loginError(error: unknown, { tlsMode }: Address): unknown {
  switch (codeOf(error)) {
    case "HANDSHAKE_NO_SSL_SUPPORT":
      return new TransportError("no_tls", error, "the server has no TLS");
    case "HANDSHAKE_SSL_ERROR": {
      // mysql2 has replaced the error's code. Only a socket's errors have these fields.
      const isCut = "syscall" in (error as Error) || "localAddress" in (error as Error);
      return new TransportError("handshake", isCut ? new OutageError(messageOf(error)) : error);
    }
    case "PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED":
      return new TransportError("needs_key", error, "this user's password needs TLS, or else the server's public key");
    case "ER_ACCESS_DENIED_ERROR":
    case "ER_SECURE_TRANSPORT_REQUIRED":
      // MySQL can demand TLS of a user, but cannot forbid it.
      return tlsMode === "disable" ? new TransportError("login", error) : error;
    default:
      return error;
  }
}

/** As a JSON array. VECTOR_TO_STRING would keep only six digits. */
function vectorText(vector: number[] | null): string | null {
  return vector && `[${vector.map((value) => floatJson(value)).join()}]`;
}
