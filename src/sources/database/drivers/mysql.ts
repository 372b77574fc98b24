import { codeOf } from "../../../core/errors.js";
import { checksCertificate } from "../address.js";
import { type Cell, type Driver, isNetworkError, needDriver } from "../dialect.js";

/** By default the server drops a reader that pauses for a minute, as one waiting for a slow API may. */
const SESSION = "SET time_zone = '+00:00', net_write_timeout = 86400";

export const mysqlDriver: Driver = {
  async connect(address) {
    const { host, port, database, username, password, security, tls } = address;
    const { default: driver } = await import("mysql2").catch(needDriver("mysql2", 3));
    const checks = { rejectUnauthorized: checksCertificate(address), verifyIdentity: security === "verify" };
    const ssl = security === "none" ? undefined : { ...tls, ...checks };
    const exact = { supportBigNumbers: true, bigNumberStrings: true, dateStrings: true, jsonStrings: true };
    const login = { host, port, database, user: username, password, ssl, charset: "utf8mb4" };
    const connection = driver.createConnection({ ...login, ...exact, rowsAsArray: true, flags: ["-LOCAL_FILES"] });
    let failed = (_: unknown): void => {};
    connection.on("error", (error) => failed(error));
    await new Promise<void>((resolve, reject) =>
      connection.query(SESSION, (error) => (error ? reject(error) : resolve())),
    );
    return {
      start({ sql, values, onColumns }, listener) {
        failed = listener.end;
        // A prepared statement binds its values, and its rows have all of a float's digits.
        const query = connection.execute(sql, values);
        query
          .on("fields", (fields) => onColumns?.(fields as unknown as unknown[]))
          .on("result", (cells) => listener.row(cells as unknown as Cell[]))
          .on("error", listener.end)
          .on("end", () => listener.end());
        return connection;
      },
      close: () => connection.destroy(),
    };
  },

  isTransient: (error) =>
    isNetworkError(error) ||
    /^(PROTOCOL_CONNECTION_LOST|ER_(CON_COUNT_ERROR|SERVER_SHUTDOWN|CONNECTION_KILLED|QUERY_INTERRUPTED|LOCK_WAIT_TIMEOUT))$/.test(
      codeOf(error) ?? "",
    ),
};
