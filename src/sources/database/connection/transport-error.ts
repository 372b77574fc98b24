import { messageOf } from "../../../core/errors.js";

/**
 * - `no_tls`: the server has no TLS.
 * - `handshake`: TLS could not be set up, or a certificate was refused.
 * - `login`: the server refused the login, and may have other rules with TLS than without.
 * - `needs_key`: without TLS, MySQL needs the password encrypted with the server's public key.
 */
type Problem = "no_tls" | "handshake" | "login" | "needs_key";

/** A driver could not log in with TLS, or without it, and the other way may work. */
export class TransportError extends Error {
  override readonly name = "TransportError";

  constructor(
    readonly problem: Problem,
    cause: unknown,
    message = messageOf(cause),
  ) {
    super(message, { cause });
  }
}
