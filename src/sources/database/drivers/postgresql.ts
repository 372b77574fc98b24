import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from "node:tls";
import type { Client, Query as PgQuery } from "pg";
import { codeOf, messageOf, OutageError } from "../../../core/errors.js";
import { hiddenRows } from "../access.js";
import { type Address, checksCertificate, LOGIN_TIMEOUT_MS } from "../address.js";
import { TransportError } from "../connection/transport-error.js";
import { type Cell, type Driver, isNetworkError, needDriver } from "../dialect.js";

const SESSION = `SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'iso_8601'; SET extra_float_digits = 3;
  SET bytea_output = 'hex'; SET client_encoding = 'UTF8'; SET default_transaction_read_only = on`;
/** Invalid authorization, and the code that PgBouncer gives to each refusal. */
const REFUSAL = /^(28|08P01)/;

const asText = (text: string): string => text;

export const postgresqlDriver: Driver = {
  async connect(address, allRows) {
    const { host, port, database, username, password, options, loginTimeoutMs = LOGIN_TIMEOUT_MS } = address;
    const { default: pg } = await import("pg").catch(needDriver("pg", 8));
    const types = { getTypeParser: () => asText };
    const login = { host, port, database, user: username, password: password ?? "", ssl: tlsOf(address) };
    const client = new pg.Client({
      ...login,
      types,
      options,
      keepAlive: true,
      application_name: address.applicationName,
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
    const stage = watchLogin(client, address);
    const late = new OutageError(`no login within ${loginTimeoutMs / 1000} s`);
    const timer = loginTimeoutMs ? setTimeout(() => close(late), loginTimeoutMs) : undefined;
    try {
      await client.connect();
      await client.query(allRows ? `${SESSION}; SET row_security = off` : SESSION);
    } catch (error) {
      const [problem, cause] = [stage(), explained(error)];
      close();
      if (!problem || error === late || (error instanceof pg.DatabaseError && !REFUSAL.test(error.code ?? "")))
        throw cause;
      throw problem === "no_tls"
        ? new TransportError(problem, error, "the server has no TLS")
        : new TransportError(problem, cause);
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

function tlsOf(address: Address): ConnectionOptions | false {
  const { host, tlsMode, tls } = address;
  if (tlsMode === "disable") return false;
  return {
    ...tls,
    rejectUnauthorized: checksCertificate(address),
    checkServerIdentity: (_, certificate) => (tlsMode === "verify-full" ? checkHost(host, certificate) : undefined),
  };
}

/** Unlike Node, libpq also finds an IP address among the DNS names, or as the common name if no IP address is listed. */
function checkHost(host: string, certificate: PeerCertificate): Error | undefined {
  const names = certificate.subjectaltname?.split(", ") ?? [];
  const isCommonName = certificate.subject?.CN === host && !names.some((name) => name.startsWith("IP Address:"));
  if (isIP(host) && (isCommonName || names.includes(`DNS:${host}`))) return undefined;
  return checkServerIdentity(host, certificate);
}

/** pg's errors about TLS have no code. The returned function says what a failure means at the login's present step. */
function watchLogin(client: Client, { tlsMode }: Address): () => TransportError["problem"] | undefined {
  const { connection } = client;
  let problem: TransportError["problem"] | undefined;
  const reach = (next: typeof problem) => (): void => {
    problem = next;
  };
  connection.once("connect", reach(tlsMode === "disable" ? "login" : "handshake"));
  // The server's first byte says whether it has TLS.
  if (tlsMode !== "disable")
    connection.stream.once("data", (answer: Buffer) => {
      if (answer.toString("latin1") === "N") problem = "no_tls";
    });
  connection.once("sslconnect", () => connection.stream.once("secureConnect", reach("login")));
  client.once("connect", reach(undefined));
  return () => problem;
}
