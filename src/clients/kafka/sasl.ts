import type { Credential } from "./credentials.js";
import { BrokerRefusal, LoginRefused } from "./errors.js";
import { errorFromCode, scram } from "./protocol.js";
import { integers } from "./wire-writer.js";

const UNSUPPORTED_SASL_MECHANISM = 33;
const SASL_AUTHENTICATION_FAILED = 58;

type Ask = <T>(api: string, request: object) => Promise<T>;

interface Step {
  errorCode: number;
  errorMessage: string | null;
  /** Begins with its length. */
  authBytes: Buffer;
  sessionLifetimeMs?: string;
}

/** Logs in on one connection. Returns how many milliseconds the login lasts, or 0 if it has no end. */
export async function logIn(credential: Credential, ask: Ask): Promise<number> {
  const mechanism = credential.mechanism.toUpperCase();
  const handshake = await ask<{ errorCode: number; enabledMechanisms: string[] }>("SaslHandshake", { mechanism });
  if (handshake.errorCode === UNSUPPORTED_SASL_MECHANISM)
    throw new BrokerRefusal(
      "UNSUPPORTED_SASL_MECHANISM",
      `"sasl.mechanism" is ${credential.mechanism}, and this listener takes ${handshake.enabledMechanisms.join(", ").toLowerCase()}`,
    );
  if (handshake.errorCode !== 0) throw errorFromCode(handshake.errorCode);

  let lifetimeMs = 0;
  const step = async (bytes: Buffer): Promise<Buffer> => {
    const answer = await ask<Step>("SaslAuthenticate", {
      authBytes: Buffer.concat([integers([bytes.length, 4]), bytes]),
    });
    if (answer.errorCode === SASL_AUTHENTICATION_FAILED)
      throw new LoginRefused(answer.errorMessage ?? "no reason given");
    if (answer.errorCode !== 0) throw errorFromCode(answer.errorCode);
    lifetimeMs = Number(answer.sessionLifetimeMs ?? 0);
    return answer.authBytes.subarray(4);
  };

  if (credential.mechanism === "oauthbearer") {
    // RFC 7628. A broker that refuses the token gives its reason as a challenge, and no error code yet.
    const pairs = Object.entries({ auth: `Bearer ${credential.token}`, ...credential.extensions });
    const challenge = await step(Buffer.from(`n,,\x01${pairs.map((pair) => `${pair.join("=")}\x01`).join("")}\x01`));
    if (challenge.length > 0) throw new LoginRefused(challenge.toString());
  } else if (credential.mechanism === "plain") {
    await step(Buffer.from(`\0${credential.username}\0${credential.password}`));
  } else {
    await scram(credential.mechanism, credential, step);
  }
  return lifetimeMs;
}
