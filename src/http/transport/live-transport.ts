import type { TlsOptions } from "../../config/tls.js";
import type { Clock } from "../../core/clock.js";
import type { Live } from "../../core/files/live-files.js";
import type { Send } from "../exchange.js";
import { Transport } from "./transport.js";

export interface OpenTransport {
  send: Send;
  close(): Promise<void>;
}

/** A transport that follows its certificates. Connections with the old ones are closed once their calls have ended. */
export function openTransport(
  options: Omit<Transport["options"], "tls">,
  tls: Live<TlsOptions | undefined> | undefined,
  clock: Clock,
): OpenTransport {
  const open = (): Transport => new Transport({ ...options, tls: tls?.() }, clock);
  let latest = open();
  if (!tls?.reread) return latest;
  /** How many calls each has under way. The latest counts one more. */
  const calls = new Map([[latest, 1]]);
  const count = (transport: Transport, change: number): void => {
    const left = (calls.get(transport) ?? 0) + change;
    if (left > 0) return void calls.set(transport, left);
    calls.delete(transport);
    transport.close().catch(() => {});
  };
  return {
    send(request) {
      if (tls() !== latest.options.tls) {
        const old = latest;
        latest = open();
        count(latest, 1);
        count(old, -1);
      }
      const transport = latest;
      count(transport, 1);
      return transport.send(request).finally(() => count(transport, -1));
    },
    close: async () => void (await Promise.all([...calls.keys()].map((transport) => transport.close()))),
  };
}
