// Sends a refused call again when a credential that comes from a file has changed, or is about to.

import { sleep } from "../../core/clock.js";
import { derived, type Live } from "../../core/files/live-files.js";
import { ROTATION_GRACE_MS } from "../../core/logins.js";
import type { Runtime } from "../../core/runtime.js";
import type { HttpRequest, HttpResponse, Middleware } from "../exchange.js";
import type { Rewrite } from "../request/rotated.js";
import { wantsRenewal } from "../rules/verdict.js";
import { type AuthLayers, resend, toResend } from "./auth.js";

/** Somebody waits for a run with an end, and a rerun goes on from where it stopped. */
const GRACE_WITH_END_MS = 10_000;
/** For an API that is known to refuse single rows. */
const SHORT_GRACE_MS = 1000;
const STEP_MS = 50;
/** A new credential may reach its file before the API knows it. The gap between its tries grows with the wait. */
const NEW_CREDENTIAL_GAP = { leastMs: 1000, shareOfWait: 0.25 };
/** So many refused rows give up their call slots. The others keep theirs, or every row would try a revoked credential. */
const MAX_STEPPED_ASIDE = 32;
const MAX_ROTATIONS = 10;

type Layers = ReturnType<AuthLayers["layers"]>;
type Judge = Parameters<AuthLayers["layers"]>[0];
type Context = Runtime & { judge: Judge; hasEnd: boolean };

/** One state of all the credentials of a request. */
interface Version {
  /** The number of the latest call that the API has accepted with them. */
  newestAccepted: number;
}

/** The time since the API last accepted a call, and the refusal that it began with. */
interface Refusals {
  since: number;
  status: number;
  version: Version;
  afterCall: number;
  steppedAside: number;
  isLogged: boolean;
}

/** The auth's layers. Where a credential comes from a file, they follow its rotation. */
export function authLayers(
  auth: AuthLayers | undefined,
  rewrites: Live<Rewrite>[],
  clientCertificate: Live<unknown> | undefined,
  context: Context,
): Layers | undefined {
  const own = auth?.layers(context.judge);
  const parts = [...rewrites, clientCertificate, auth?.credential].flatMap((part) => (part?.reread ? part : []));
  if (parts.length === 0) return own;
  const rotation = new Rotation(
    derived<unknown[], Version>(parts, (): Version => ({ newestAccepted: 0 })),
    context,
  );
  return {
    renew: (request, next) => rotation.send(request, own ? (again) => own.renew(again, next) : next),
    sign(request, next) {
      const present = rewrites.reduce((rewritten, rewrite) => rewrite()(rewritten), request);
      return own ? own.sign(present, next) : next(present);
    },
  };
}

class Rotation {
  private calls = 0;
  private hasWorked = false;
  private refused: Refusals | undefined;
  /** The API has refused single rows with these, while it accepted the credentials. */
  private readonly rowStatuses = new Set<number>();

  constructor(
    private readonly version: Live<Version>,
    private readonly context: Context,
  ) {}

  readonly send: Middleware = async (given, next) => {
    for (let request = given, rotations = 0; ; ) {
      const [version, call] = [this.version(), ++this.calls];
      const response = await resend(given, request, next);
      const verdict = this.context.judge(request, response);
      const isRefusal = wantsRenewal(verdict) || (verdict.ifEveryRow === "refusal" && verdict.turnedAway !== "payment");
      if (!isRefusal && verdict.action === "ok") this.accepted(version, call);
      // The API may have acted on any other call, so only the retry layer may send that again.
      if (!isRefusal) return response;
      this.version.reread?.();
      if (this.version() === version && !(await this.mayPassLater(version, request, response))) return response;
      if (this.version() !== version && ++rotations > MAX_ROTATIONS) return response;
      request = toResend(request, verdict);
    }
  };

  private accepted(version: Version, call: number): void {
    const { refused } = this;
    if (refused && call > refused.afterCall) {
      if (refused.version === version && version.newestAccepted > 0) this.rowStatuses.add(refused.status);
      this.refused = undefined;
    }
    version.newestAccepted = Math.max(version.newestAccepted, call);
    this.hasWorked = true;
  }

  /** Waits for new credentials, or for another call to show that these still work. Says whether to send the call again. */
  private async mayPassLater(version: Version, request: HttpRequest, { status }: HttpResponse): Promise<boolean> {
    if (!this.hasWorked) return false;
    const since = this.context.clock.now();
    this.refused ??= { since, status, version, afterCall: this.calls, steppedAside: 0, isLogged: false };
    const { refused } = this;
    const wait = this.wait(refused, version, request, status);
    return refused.steppedAside++ < MAX_STEPPED_ASIDE ? request.slot.releaseDuring(wait, request.signal) : wait;
  }

  private async wait(refused: Refusals, version: Version, request: HttpRequest, status: number): Promise<boolean> {
    const { clock, log, hasEnd } = this.context;
    const [now, afterCall, isNew] = [clock.now(), this.calls, version.newestAccepted === 0];
    const gapMs = Math.max(NEW_CREDENTIAL_GAP.leastMs, (now - refused.since) * NEW_CREDENTIAL_GAP.shareOfWait);
    const longMs = hasEnd ? GRACE_WITH_END_MS : ROTATION_GRACE_MS;
    const graceMs = this.rowStatuses.has(status) && !isNew ? SHORT_GRACE_MS : longMs;
    for (; clock.now() - refused.since < graceMs; await sleep(clock, STEP_MS, request.signal)) {
      if (this.version() !== version) return true;
      if (isNew && (version.newestAccepted > 0 || clock.now() - now >= gapMs)) return true;
      if (version.newestAccepted > afterCall) return false;
      if (refused.isLogged || clock.now() - refused.since < 2 * SHORT_GRACE_MS) continue;
      refused.isLogged = true;
      const wait = `rowcall waits up to ${graceMs / 1000} s for the credential's file to change`;
      log("warn", `the API at ${request.origin} refuses calls with HTTP ${status}. ${wait}`);
    }
    this.version.reread?.();
    return this.version() !== version;
  }
}
