import type { Clock } from "./clock.js";
import { type Live, rotatedFrom } from "./files/live-files.js";

/** Kubernetes may take a minute and a half to bring a changed secret to a pod. */
export const ROTATION_GRACE_MS = 120_000;
/** Covers a file that is being written, also for callers that do not wait out an outage. */
const MOMENT_MS = 1000;
const MAX_ROTATIONS = 3;
/** A refused credential is tried ever more rarely, because a server may lock the account. */
const RETRY = { firstMs: 2000, factor: 4 };

interface Refusals {
  isRefusal(error: unknown): boolean;
  /** The error that makes the caller wait and try again. */
  outage(message: string): Error;
}

/**
 * Logs in with a credential that may rotate. A refused login is repeated as soon as the credential changes. If an earlier
 * login has worked, a refusal is an outage for two minutes, and only then final.
 */
export class Logins<T> {
  hasWorked = false;
  private refused: { value: T; error: Error; since: number; gapMs: number; retryAt: number } | undefined;

  constructor(
    private readonly credential: Live<T>,
    private readonly refusals: Refusals,
    private readonly clock: Clock,
  ) {}

  async attempt<Result>(logIn: (value: T) => Promise<Result>): Promise<Result> {
    const { credential, clock } = this;
    for (let rotations = 0; ; rotations++) {
      if (this.refused) credential.reread?.();
      const value = credential();
      const { refused } = this;
      if (refused && refused.value === value && clock.now() < refused.retryAt) throw this.outage(refused.error);
      try {
        const result = await logIn(value);
        this.hasWorked = true;
        this.refused = undefined;
        return result;
      } catch (error) {
        if (!credential.reread || !this.refusals.isRefusal(error)) throw error;
        if (rotations < MAX_ROTATIONS && (await rotatedFrom(value, credential, MOMENT_MS, clock))) continue;
        throw this.hasWorked ? this.afterRefusal(value, error as Error, refused) : error;
      }
    }
  }

  private afterRefusal(value: T, error: Error, earlier: typeof this.refused): Error {
    const now = this.clock.now();
    const since = this.refused?.since ?? now;
    if (now - since >= ROTATION_GRACE_MS) return error;
    const gapMs = earlier && earlier.value === value ? earlier.gapMs * RETRY.factor : RETRY.firstMs;
    this.refused = { value, error, since, gapMs, retryAt: Math.min(now + gapMs, since + ROTATION_GRACE_MS) };
    return this.outage(error);
  }

  private outage({ message }: Error): Error {
    const wait = `rowcall waits up to ${ROTATION_GRACE_MS / 60_000} minutes for a new credential`;
    return this.refusals.outage(`${message.replace(/\.$/, "")}. ${wait}`);
  }
}
