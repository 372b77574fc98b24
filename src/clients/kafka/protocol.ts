/**
 * The only file that imports kafkajs, which gives most protocol messages, and SCRAM.
 * Its consumer is not used: it cannot drain a partition before giving it up, resets lost offsets silently, and sleeps
 * while partitions are paused. Nor are its connections, which know no IPv6, and log in again so often that a broker
 * with short sessions refuses them.
 */
import scram256 from "kafkajs/src/broker/saslAuthenticator/scram256.js";
import scram512 from "kafkajs/src/broker/saslAuthenticator/scram512.js";
import assignerProtocol from "kafkajs/src/consumer/assignerProtocol.js";
import protocolErrors from "kafkajs/src/protocol/error.js";
import knownApiKeys from "kafkajs/src/protocol/requests/apiKeys.js";
import protocolRequests from "kafkajs/src/protocol/requests/index.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import { brokerError, LoginRefused, type ProtocolError } from "./errors.js";

const { createErrorFromCode, errorCodes } = protocolErrors;
const apiKeys = { ...knownApiKeys, FindCoordinator: knownApiKeys.GroupCoordinator, OffsetDelete: 47 };
const messages = { ...protocolRequests.requests, FindCoordinator: protocolRequests.requests.GroupCoordinator };

// kafkajs drops error codes that it does not know, which are all codes added after Kafka 2.5.
for (let code = errorCodes.at(-1).code + 1; code < 1000; code++)
  errorCodes.push({ code, type: `error code ${code}`, message: "see the Kafka protocol guide" });

export const { MemberAssignment, MemberMetadata }: typeof import("kafkajs").AssignerProtocol = assignerProtocol;

export type VersionRange = [oldest: number, newest: number];

/** The versions that rowcall speaks. For any other API, they are all that kafkajs has. */
const SPOKEN: Record<string, VersionRange | undefined> = {
  Produce: [3, 7], // record batches
  Fetch: [4, 11], // record batches and transactions
  ListOffsets: [2, 3], // the last stable offset
  Metadata: [4, 6], // an older request would make a missing topic
  OffsetCommit: [2, 5],
  OffsetFetch: [3, 4], // in version 2, kafkajs cannot ask for all of a group's topics
  JoinGroup: [1, 5],
  SaslHandshake: [1, 1],
  CreateTopics: [1, 3], // a trial that makes nothing
  OffsetForLeaderEpoch: [3, 3],
  OffsetDelete: [0, 0],
};

export interface BrokerRequest<T> {
  api: string;
  /** Arguments for kafkajs's encoder, or the bytes of a message that rowcall encodes. */
  request: object | Buffer;
  timeoutMs: number;
  /** Replaces the versions that rowcall speaks of this API. */
  versions?: VersionRange;
  /** Replaces kafkajs's response decoder. */
  decode?(payload: Buffer, version: number): T;
  /** Leaves error codes in the answer, instead of throwing the first. */
  keepErrors?: boolean;
}

/** A request in one version, and how to read its answer. */
export interface Exchange<T> {
  apiKey: number;
  version: number;
  body: Buffer;
  /** `onThrottle` gets the pause that the broker asks for, even where the answer is an error. */
  read(payload: Buffer, onThrottle?: (ms: number) => void): Promise<T>;
}

/** The versions that one broker offers. */
export class Versions {
  constructor(
    private readonly address: string,
    readonly offered: { apiKey: number; minVersion: number; maxVersion: number }[],
  ) {}

  /** The newest version that both sides speak, if any. */
  common(api: string, [oldest, newest] = spoken(api)): number | undefined {
    const { minVersion = 0, maxVersion = -1 } = this.offerOf(api) ?? {};
    const version = Math.min(newest, maxVersion);
    return version >= Math.max(oldest, minVersion) ? version : undefined;
  }

  /** As `common`, but throws where there is none. */
  agree(api: string, ours = spoken(api)): number {
    const version = this.common(api, ours);
    if (version !== undefined) return version;
    const offer = this.offerOf(api);
    const theirs = offer ? `offers ${api} ${described([offer.minVersion, offer.maxVersion])}` : `does not offer ${api}`;
    throw new FatalError(`Kafka at ${this.address} ${theirs}, and rowcall needs ${described(ours)} of it`);
  }

  private offerOf(api: string): Versions["offered"][number] | undefined {
    return this.offered.find(({ apiKey }) => apiKey === apiKeys[api]);
  }
}

function spoken(api: string): VersionRange {
  return SPOKEN[api] ?? [Number(messages[api].versions[0]), Number(messages[api].versions.at(-1))];
}

function described([oldest, newest]: VersionRange): string {
  return oldest === newest ? `v${oldest}` : `v${oldest} to v${newest}`;
}

export async function encode<T>(asked: BrokerRequest<T>, version: number): Promise<Exchange<T>> {
  const { api, request, decode, keepErrors } = asked;
  const message = Buffer.isBuffer(request) ? undefined : messages[api].protocol({ version })(request);
  return {
    apiKey: apiKeys[api],
    version,
    body: message ? (await message.request.encode()).buffer : request,
    async read(payload, onThrottle) {
      try {
        const answer = await (decode ?? message.response.decode)(payload, version);
        if (answer.clientSideThrottleTime > 0) onThrottle?.(answer.clientSideThrottleTime);
        return decode || keepErrors ? answer : await message.response.parse(answer);
      } catch (error) {
        throw (
          fromKafkajs(error) ?? new OutageError(`cannot read the answer to ${api} v${version}: ${messageOf(error)}`)
        );
      }
    },
  };
}

export function errorFromCode(code: number): Error {
  return brokerError(createErrorFromCode(code));
}

function fromKafkajs(thrown: unknown): Error | undefined {
  let error = thrown as Error & ProtocolError;
  while (error.cause instanceof Error) error = error.cause as typeof error;
  return error.type ? brokerError(error) : undefined;
}

interface ScramStep {
  request: { encode(): Promise<Buffer> };
  response: { parse(bytes: Buffer): unknown };
}

/** Runs a SCRAM login. `step` sends one message, and gives the broker's. */
export async function scram(
  mechanism: string,
  user: { username: string; password: string },
  step: (bytes: Buffer) => Promise<Buffer>,
): Promise<void> {
  // kafkajs reports any failure during a login as a refusal, even a dropped connection. This keeps the real error.
  let failure: unknown;
  const saslAuthenticate = async ({ request, response }: ScramStep): Promise<unknown> => {
    const answer = step((await request.encode()).subarray(4));
    answer.catch((error) => {
      failure = error;
    });
    return response.parse(await answer);
  };
  const logger = { debug() {}, error() {} };
  try {
    await (mechanism === "scram-sha-256" ? scram256 : scram512)(user)({ logger, saslAuthenticate }).authenticate();
  } catch (error) {
    throw failure ?? new LoginRefused(messageOf(error));
  }
}
