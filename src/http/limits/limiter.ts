import { onAbort, waitFor } from "../../core/abort.js";
import { FatalError } from "../../core/errors.js";
import type { CallContext } from "../context.js";
import type { HttpRequest, HttpResponse, Send } from "../exchange.js";
import type { Charge } from "./charges.js";
import type { Limit } from "./limit.js";

/** Shares can change while calls wait. */
const SHARE_CHECK_MS = 250;
/** A timer stands still while the machine sleeps. */
const MAX_NAP_MS = 60_000;
/** A row whose partition has no free slot holds up its key's other rows for this long at most. */
const SLOT_WAIT_MS = 250;
/** A drain does not wait for a call that cannot leave within this time. */
const DRAIN_WAIT_MS = 5000;
const TRIAL_WAIT_MS = 60_000;
/** A call that has been sent from one key's line to another's so often keeps its place in each. */
const MAX_MOVES = 4;
/** Rows that have made a call go first. Otherwise every row would get its first page before any row got its second. */
const BEGUN = -(2 ** 50);

/** Calls that wait for the same thing, oldest first. */
interface Line {
  name: string;
  isKeyed: boolean;
  waiters: Waiter[];
  /** Before when the first cannot leave. */
  stuckUntil: number;
}

interface Waiter {
  /** Its place in every line. */
  number: number;
  request: HttpRequest;
  lane: Obstacle;
  /** Each with the name of its line. Those that it waits for with no slot come first. */
  charges: (Charge & { line: string })[];
  lines: Set<Line>;
  moves: number;
  wake: (() => void) | undefined;
}

/** What a call waits for. With no `ms`, it waits for an older call to leave the line. */
interface Obstacle {
  line: string;
  ms?: number;
  /** Either makes the call give up its slot. */
  isKeyed: boolean;
  isLong: boolean;
}

/**
 * Holds a call until all its limits have room, and takes from all of them as it leaves.
 *
 * Calls with the same keys form a lane, and only the first of a lane asks the limits. If a limit has no room, that call
 * joins the line for that limit and key. Each line is served oldest first, so cheap calls cannot starve a dear one.
 * A call that waits for a key or for a long limit gives up its slot. Keeping it otherwise stops the reading of more rows.
 */
export class Limiter {
  private readonly lines = new Map<string, Line>();
  /** Those that wait for a time, each with the shares that gave that time. */
  private readonly sleepers = new Map<Waiter, string>();
  private cancelShareCheck: (() => void) | undefined;
  private calls = 0;

  constructor(
    private readonly limits: Limit[],
    private readonly context: Pick<CallContext, "clock" | "retryAfterGate" | "isTrial" | "metrics">,
  ) {}

  send(request: HttpRequest, charges: Charge[], next: Send): Promise<HttpResponse> {
    const { signal, origin } = request;
    if (signal.aborted) return Promise.reject(signal.reason);
    const isFree = this.lines.size === 0 && this.context.retryAfterGate.remainingMs(origin) === 0;
    if (!isFree || charges.some(({ limit, key, cost }) => limit.waitMs(key, cost) > 0))
      return this.sendInTurn(request, charges, next);
    for (const { limit, key, cost } of charges) limit.take(key, cost);
    return next(request);
  }

  private async sendInTurn(request: HttpRequest, charges: Charge[], next: Send): Promise<HttpResponse> {
    const { slot, signal, limitWait } = request;
    const waiter = this.waiterFor(request, charges);
    let obstacle = this.obstacleOf(waiter);
    let watcher = obstacle && limitWait;
    watcher?.began();
    // A row that has made a call outlives the start of a drain, and must then see whether it can still leave.
    const forget = obstacle && signal !== slot.draining ? onAbort(slot.draining, () => waiter.wake?.()) : undefined;
    let cancelSlotWait: (() => void) | undefined;
    const stepAside = (): void => {
      cancelSlotWait = this.context.clock.after(SLOT_WAIT_MS, () => this.leave(waiter));
    };
    const { metrics } = this.context;
    if (metrics) metrics.callsRateLimited++;
    try {
      for (; obstacle; obstacle = this.obstacleOf(waiter)) {
        if (freesSlot(obstacle))
          await slot.releaseDuring(this.waitWithNoSlot(waiter, obstacle).then(stepAside), signal);
        else await this.waitAt(waiter, obstacle);
        cancelSlotWait?.();
        signal.throwIfAborted();
      }
      const ending = watcher;
      watcher = undefined;
      ending?.ended(true);
      for (const { limit, key, cost } of charges) limit.take(key, cost);
    } finally {
      if (metrics) metrics.callsRateLimited--;
      cancelSlotWait?.();
      forget?.();
      this.leave(waiter);
      watcher?.ended(false);
    }
    return next(request);
  }

  private waiterFor(request: HttpRequest, given: Charge[]): Waiter {
    const rank = ({ limit: { kind } }: Charge): number => (kind.isKeyed ? 0 : kind.isLong ? 1 : 2);
    const charges = given
      .map(({ limit, key, cost }) => ({ limit, key, cost, line: `${this.limits.indexOf(limit)}:${key}` }))
      .sort((a, b) => rank(a) - rank(b));
    const lane = {
      line: `lane ${charges.map(({ line }) => line).join()}`,
      isKeyed: charges.some(({ limit }) => limit.kind.isKeyed),
      isLong: charges.some(({ limit }) => limit.kind.isLong),
    };
    const number = this.calls++ + (request.callStats.attempts > 0 ? BEGUN : 0);
    return { number, request, lane, charges, lines: new Set(), moves: 0, wake: undefined };
  }

  private async waitWithNoSlot(waiter: Waiter, first: Obstacle): Promise<void> {
    for (let next: Obstacle | undefined = first; next && freesSlot(next); next = this.obstacleOf(waiter))
      await this.waitAt(waiter, next);
  }

  private obstacleOf(waiter: Waiter): Obstacle | undefined {
    const { lane, number, request } = waiter;
    const isBehind = (line: string): boolean => (this.lines.get(line)?.waiters[0]?.number ?? number) < number;
    if (isBehind(lane.line)) return lane;
    // A throttle is waited out here, or the queued calls would all leave together when it ends.
    const throttledMs = this.context.retryAfterGate.remainingMs(request.origin);
    if (throttledMs > 0) return { ...lane, ms: throttledMs };
    for (const { limit, key, cost, line } of waiter.charges) {
      const { isKeyed, isLong } = limit.kind;
      if (isBehind(line)) return { line, isKeyed, isLong };
      const ms = limit.waitMs(key, cost);
      if (ms > TRIAL_WAIT_MS && this.context.isTrial)
        throw new FatalError(
          `the rate_limit of ${limit.kind.description} has no room for another call, and "rowcall try" does not wait ` +
            "for that. Try again later, or add --dry to see the requests without sending them.",
        );
      if (ms > 0) return { line, isKeyed, ms, isLong };
    }
    return undefined;
  }

  /** Resolves when the obstacle may be gone. */
  private waitAt(waiter: Waiter, obstacle: Obstacle): Promise<void> {
    const { ms, isLong } = obstacle;
    const { clock } = this.context;
    const { slot, signal } = waiter.request;
    const lane = this.join(waiter, waiter.lane);
    if (obstacle.isKeyed && !waiter.lines.has(this.lines.get(obstacle.line) as Line)) waiter.moves++;
    const line = this.join(waiter, obstacle);
    // A call that waits for one key must not hold up the calls that do not have that key.
    const keepsKeys = waiter.moves > MAX_MOVES && line !== lane;
    if (freesSlot(obstacle) || line === lane)
      this.leave(waiter, (other) => other === lane || other === line || (keepsKeys && other.isKeyed));
    if (ms !== undefined) line.stuckUntil = isLong && line !== lane ? Number.POSITIVE_INFINITY : clock.now() + ms;
    if (slot.draining.aborted && this.isStuck(waiter)) return Promise.reject(slot.draining.reason);

    return waitFor(signal, (resolve) => {
      const cancel = ms === undefined ? undefined : clock.after(Math.min(Math.ceil(ms), MAX_NAP_MS), wake);
      const end = (): void => {
        cancel?.();
        waiter.wake = undefined;
        if (ms !== undefined) line.stuckUntil = 0;
        this.sleepers.delete(waiter);
      };
      function wake(): void {
        end();
        resolve();
      }
      waiter.wake = wake;
      if (ms === undefined) return end;
      this.sleepers.set(waiter, this.shares());
      this.watchShares();
      return end;
    });
  }

  private isStuck({ lane, charges }: Waiter): boolean {
    const soon = this.context.clock.now() + DRAIN_WAIT_MS;
    return [lane, ...charges].some(({ line }) => (this.lines.get(line)?.stuckUntil ?? 0) > soon);
  }

  private join(waiter: Waiter, { line: name, isKeyed }: Obstacle): Line {
    const line = this.lines.get(name) ?? { name, isKeyed, waiters: [], stuckUntil: 0 };
    if (waiter.lines.has(line)) return line;
    this.lines.set(name, line);
    waiter.lines.add(line);
    line.waiters.splice(placeOf(waiter, line), 0, waiter);
    return line;
  }

  private leave(waiter: Waiter, isKept?: (line: Line) => boolean): void {
    for (const line of waiter.lines) {
      if (isKept?.(line)) continue;
      waiter.lines.delete(line);
      if (line.waiters[0] === waiter) {
        line.waiters.shift();
        line.stuckUntil = 0;
        line.waiters[0]?.wake?.();
      } else line.waiters.splice(placeOf(waiter, line), 1);
      if (line.waiters.length === 0) this.lines.delete(line.name);
    }
    if (this.lines.size > 0) return;
    this.cancelShareCheck?.();
    this.cancelShareCheck = undefined;
  }

  private shares(): string {
    return this.limits.map(({ kind }) => kind.share()).join();
  }

  private watchShares(): void {
    this.cancelShareCheck ??= this.context.clock.after(SHARE_CHECK_MS, () => {
      this.cancelShareCheck = undefined;
      const now = this.shares();
      for (const [waiter, before] of this.sleepers) if (before !== now) waiter.wake?.();
      if (this.sleepers.size > 0) this.watchShares();
    });
  }
}

function freesSlot({ isKeyed, isLong }: Obstacle): boolean {
  return isKeyed || isLong;
}

/** The index of the first in the line that is not older. */
function placeOf({ number }: Waiter, { waiters }: Line): number {
  let [low, high] = [0, waiters.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((waiters[middle] as Waiter).number < number) low = middle + 1;
    else high = middle;
  }
  return low;
}
