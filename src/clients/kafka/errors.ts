import { denied, FatalError, OutageError } from "../../core/errors.js";

/**
 * The codes that the protocol marks as retriable, except CORRUPT_MESSAGE: a damaged batch stays damaged.
 * Any code that is neither here nor in GROUP_CHANGES stops the run.
 */
const RETRIABLE: Record<number, string | undefined> = {
  3: "UNKNOWN_TOPIC_OR_PARTITION",
  5: "LEADER_NOT_AVAILABLE",
  6: "NOT_LEADER_OR_FOLLOWER",
  7: "REQUEST_TIMED_OUT",
  9: "REPLICA_NOT_AVAILABLE",
  13: "NETWORK_EXCEPTION",
  14: "COORDINATOR_LOAD_IN_PROGRESS",
  15: "COORDINATOR_NOT_AVAILABLE",
  16: "NOT_COORDINATOR",
  19: "NOT_ENOUGH_REPLICAS",
  20: "NOT_ENOUGH_REPLICAS_AFTER_APPEND",
  41: "NOT_CONTROLLER",
  56: "KAFKA_STORAGE_ERROR",
  72: "LISTENER_NOT_FOUND",
  74: "FENCED_LEADER_EPOCH",
  75: "UNKNOWN_LEADER_EPOCH",
  78: "OFFSET_NOT_AVAILABLE",
  88: "UNSTABLE_OFFSET_COMMIT",
  89: "THROTTLING_QUOTA_EXCEEDED",
  100: "UNKNOWN_TOPIC_ID",
  103: "INCONSISTENT_TOPIC_ID",
};

/** After these errors a member must rejoin its group. */
const GROUP_CHANGES = new Set([
  "REBALANCE_IN_PROGRESS",
  "ILLEGAL_GENERATION",
  "UNKNOWN_MEMBER_ID",
  "MEMBER_ID_REQUIRED",
]);

const DENIED: Record<string, "topic" | "group" | undefined> = {
  TOPIC_AUTHORIZATION_FAILED: "topic",
  GROUP_AUTHORIZATION_FAILED: "group",
};

export const OTHER_SECURITY = 'Does this listener expect other "tls" or "sasl" settings?';

/** The broker answered with a retriable error. */
export class BrokerError extends OutageError {
  constructor(
    readonly type: string,
    message: string,
    /** Comes with MEMBER_ID_REQUIRED. */
    readonly memberId?: string,
  ) {
    super(message);
  }
}

/** The broker answered with a non-retriable error. */
export class BrokerRefusal extends FatalError {
  constructor(
    readonly type: string,
    /** The error's name and meaning, for a message that says what was refused. */
    readonly reason: string,
  ) {
    super(`Kafka refused this worker: ${reason}${type === "ILLEGAL_SASL_STATE" ? `. ${OTHER_SECURITY}` : ""}`);
  }
}

/** The other side closed or reset a connection that it had accepted. */
export class ConnectionDropped extends OutageError {}

/** A request's deadline has passed. */
export class NoAnswer extends OutageError {}

/** The broker's reason for refusing a password or a token. */
export class LoginRefused extends Error {}

export class UnreadableBatch extends Error {}

export interface ProtocolError {
  code: number;
  type: string;
  message: string;
  memberId?: string;
}

export function brokerError({ code, type, message, memberId }: ProtocolError): BrokerError | BrokerRefusal {
  const name = RETRIABLE[code] ?? type;
  const reason = `${name}: ${message.replace(/\.$/, "")}`;
  const isRetriable = code in RETRIABLE || GROUP_CHANGES.has(type);
  return isRetriable ? new BrokerError(name, reason, memberId) : new BrokerRefusal(name, reason);
}

/** Names the missing ACL, where that is why the broker refused. Any other error is returned as it is. */
export function withAcl(error: unknown, operation: string, names: { topic: string; group?: string }): unknown {
  const type = error instanceof BrokerRefusal ? error.type : "";
  const resource = DENIED[type];
  if (!resource) return error;
  const advice = `Give it the ACL ${operation} on the ${resource} ${names[resource]}.`;
  return denied(new FatalError(`Kafka refused this user (${type}). ${advice}`));
}

/** The connection is sound, but the member has to join again. */
export function isGroupChange(error: unknown): error is BrokerError {
  return error instanceof BrokerError && GROUP_CHANGES.has(error.type);
}
