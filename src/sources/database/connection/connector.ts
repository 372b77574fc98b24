import { codeOf, FatalError, messageOf, OutageError, UsageError } from "../../../core/errors.js";
import type { Log } from "../../../core/runtime.js";
import { type Address, describeAddress } from "../address.js";
import type { DbConnection, Driver } from "../dialect.js";
import { TransportError } from "./transport-error.js";

/** The codes of PostgreSQL, MySQL, SQL Server and Oracle. */
const REFUSED_LOGIN = /^(28P01|28000|ER_ACCESS_DENIED_ERROR|ELOGIN|ORA-01017)$/;

interface Failure {
  isTls: boolean;
  error: unknown;
}

/** Opens connections. Under `prefer` and `allow` it tries with and without TLS, and remembers which worked. */
export class Connector {
  private workedWithTls: boolean | undefined;

  constructor(
    private readonly driver: Driver,
    private readonly allRows: boolean,
    private readonly log: Log,
  ) {}

  /** Throws an OutageError if waiting may help, and else a FatalError that says what to do. */
  async connect(address: Address): Promise<DbConnection> {
    const failures: Failure[] = [];
    for (const attempt of this.attempts(address)) {
      const isTls = attempt.tlsMode !== "disable";
      try {
        const connection = await this.driver.connect(attempt, this.allRows);
        const [first] = failures;
        if (first?.isTls && !lacksTls(first) && this.workedWithTls !== false)
          this.log("warn", `${describeAddress(address)} is read without TLS, because TLS failed: ${said(first)}`);
        this.workedWithTls = isTls;
        return connection;
      } catch (error) {
        if (error instanceof UsageError) throw error;
        failures.push({ isTls, error });
        // A server that is restarting is no reason to give up TLS.
        if (!(error instanceof TransportError) || (this.workedWithTls && this.isTransient(error))) break;
      }
    }
    throw this.explain(address, failures.length > 1 ? failures.filter((one) => !lacksTls(one)) : failures);
  }

  /** What worked comes first, because MySQL blocks a host after a hundred logins in a row that were broken off. */
  private attempts(address: Address): Address[] {
    const { tlsMode } = address;
    if (tlsMode !== "prefer" && tlsMode !== "allow") return [address];
    const both: Address[] = [
      { ...address, tlsMode: "require" },
      { ...address, tlsMode: "disable" },
    ];
    return (this.workedWithTls ?? tlsMode === "prefer") ? both : both.reverse();
  }

  private isTransient(error: unknown): boolean {
    const cause = causeOf(error);
    return cause instanceof OutageError || this.driver.isTransient(cause);
  }

  private explain(address: Address, failures: Failure[]): Error {
    const texts = new Set(failures.map(said));
    const text =
      texts.size === 1
        ? [...texts].join()
        : failures.map((one) => `${one.isTls ? "with" : "without"} TLS, ${said(one)}`).join("; ");
    if (failures.some(({ error }) => this.isTransient(error))) return new OutageError(text);
    const advice = failures.map((one) => adviceOn(one, address)).find(Boolean);
    return new FatalError(`cannot use ${describeAddress(address)}: ${text}${advice ? `. ${advice}` : ""}`);
  }
}

function causeOf(error: unknown): unknown {
  return error instanceof TransportError ? error.cause : error;
}

function lacksTls({ error }: Failure): boolean {
  return error instanceof TransportError && error.problem === "no_tls";
}

function said({ error }: Failure): string {
  return messageOf(error).replace(/[.:\s]+$/, "");
}

function adviceOn({ error }: Failure, { tlsMode, dialect }: Address): string | undefined {
  const problem = error instanceof TransportError ? error.problem : undefined;
  const isOff = tlsMode === "disable" && (dialect === "postgresql" || dialect === "mysql");
  if (problem === "no_tls") return 'Turn TLS on in the server, or use "sslmode=prefer" in the URL and no "tls".';
  if (problem === "handshake")
    return 'Check "tls.ca", and that the server\'s certificate names the URL\'s host. "sslmode=verify-ca" leaves out the check of the host, and "sslmode=require" with no CA checks nothing.';
  if (problem === "needs_key")
    return 'Use TLS, or add "allowPublicKeyRetrieval=true" to the URL if you trust the network.';
  if (REFUSED_LOGIN.test(codeOf(causeOf(error)) ?? ""))
    return `Check the source's "username" and "password", or those in its "url".${isOff ? " The URL turns TLS off, which the server may demand." : ""}`;
  return problem === "login" && isOff ? "The URL turns TLS off." : undefined;
}
