import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import { createServer as createTlsServer, type Server } from "node:https";
import type { AddressInfo } from "node:net";
import { loadConfig } from "../../config/load.js";
import { tokenServerSchema } from "../../config/schema.js";
import { liveTls, type TlsOptions } from "../../config/tls.js";
import { systemClock } from "../../core/clock.js";
import { FatalError, messageOf } from "../../core/errors.js";
import type { Live } from "../../core/files/live-files.js";
import { tokenSource } from "../../http/auth/index.js";
import { TokenCache } from "../../http/auth/token-cache.js";
import { tokenListener } from "../../http/auth/token-server.js";
import { EXIT } from "../exit-code.js";
import { createDisplay } from "../output/display.js";
import { stopSignal } from "../stop-signal.js";
import { adopted, guarded } from "../with-plan.js";

export function tokenServer(file: string, flags: { host?: string; port?: number }): Promise<number> {
  const { config, baseDir, secrets } = adopted(loadConfig(file, process.env, tokenServerSchema));
  return guarded(secrets, async () => {
    const log = secrets.guard(createDisplay().log);
    const context = { clock: systemClock, log, secrets, baseDir };
    const tokens = new TokenCache(await tokenSource(config.auth, context), context);
    const listener = tokenListener(tokens, secrets.live(config.secret, "secret"), context);
    const tls = config.tls && liveTls(config.tls, baseDir, secrets);
    const server = tls ? secureServer(tls, listener) : createServer(listener);
    const stopped = once(stopSignal(), "abort");

    // The port is taken first: a second server's token could revoke the one that the first is serving.
    await once(server.listen(flags.port ?? config.port, flags.host ?? config.host), "listening");
    await tokens.fetch().catch((error) => {
      if (error instanceof FatalError) throw error;
      log("warn", `no token yet: ${messageOf(error)}`);
    });
    const { address, port } = server.address() as AddressInfo;
    log("info", "serving tokens", {
      url: `${tls ? "https" : "http"}://${address.includes(":") ? `[${address}]` : address}:${port}`,
    });
    if (!tls && !/^(127\.|::1$)/.test(address))
      log("warn", 'tokens and the shared secret cross the network in the clear. Add "tls".');

    await stopped;
    server.close().closeAllConnections();
    await tokens.close();
    return EXIT.finished;
  });
}

/** Each new connection gets the present certificates. */
function secureServer(tls: Live<TlsOptions>, listener: RequestListener): Server {
  let used = tls();
  const server = createTlsServer({ ...used, requestCert: !!used.ca }, listener);
  return server.prependListener("connection", () => {
    if (tls() === used) return;
    used = tls();
    server.setSecureContext(used);
  });
}
