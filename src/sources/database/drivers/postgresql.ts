import type { Query as PgQuery } from "pg";
import { codeOf, messageOf, OutageError } from "../../../core/errors.js";
import { hiddenRows } from "../access.js";
import { checksCertificate } from "../address.js";
import { type Cell, type Driver, isNetworkError, needDriver } from "../dialect.js";

const SESSION = `SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'iso_8601'; SET extra_float_digits = 3;
  SET bytea_output = 'hex'; SET client_encoding = 'UTF8'; SET default_transaction_read_only = on`;
const CONNECT_MS = 10_000;

const asText = (text: string): string => text;

export const postgresqlDriver: Driver = {
  async connect(address, allRows) {
    const { host, port, database, username, password, options, security, tls } = address;
    const { default: pg } = await import("pg").catch(needDriver("pg", 8));
    const anyHost = security === "encrypt" && { checkServerIdentity: () => undefined };
    const ssl = security !== "none" && { ...tls, ...anyHost, rejectUnauthorized: checksCertificate(address) };
    const types = { getTypeParser: () => asText };
    const login = { host, port, database, user: username, password: password ?? "", ssl };
    const client = new pg.Client({
      ...login,
      types,
      options,
      keepAlive: true,
      application_name: "rowcall",
    });
    // pg's own errors for a lost connection have no code, so the connection's state tells them from the others.
    let isLost = false;
    const onLost = (): void => {
      isLost = true;
    };
    client.on("error", onLost).connection.on("end", onLost);
    const explained = (error: unknown): unknown => {
      // This error shares its code with every missing privilege.
      if (error instanceof pg.DatabaseError && error.routine === "check_enable_rls") return hiddenRows();
      return isLost && !codeOf(error) ? new OutageError(messageOf(error)) : error;
    };
    const close = (error?: Error): void => void client.connection.stream.destroy(error);
    const timer = setTimeout(() => close(new OutageError(`no login within ${CONNECT_MS / 1000} s`)), CONNECT_MS);
    try {
      await client.connect();
      await client.query(allRows ? `${SESSION}; SET row_security = off` : SESSION);
    } catch (error) {
      close();
      throw explained(error);
    } finally {
      clearTimeout(timer);
    }
    return {
      start({ sql, values, onColumns }, listener) {
        const query: PgQuery = new pg.Query({ text: sql, values, rowMode: "array" } as never);
        query
          .on("row", (cells) => listener.row(cells as Cell[]))
          .on("error", (error) => listener.end(explained(error)))
          .on("end", ({ fields }) => {
            onColumns?.(fields);
            listener.end();
          });
        client.query(query);
        const { stream } = client.connection;
        return { pause: () => stream.pause(), resume: () => stream.resume() };
      },
      close,
    };
  },

  isTransient: (error) => isNetworkError(error) || /^(08|53|57P0[1-3]|40)/.test(codeOf(error) ?? ""),
};
