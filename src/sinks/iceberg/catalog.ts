import { FileCatalog } from "../../clients/iceberg/file-catalog.js";
import type { Catalog } from "../../clients/iceberg/metadata.js";
import { type CatalogClient, RestCatalog } from "../../clients/iceberg/rest-catalog.js";
import { Warehouse } from "../../clients/iceberg/warehouse.js";
import { liveTls } from "../../config/tls.js";
import { systemClock } from "../../core/clock.js";
import { OutageError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import { USER_AGENT } from "../../core/version.js";
import { createAuth } from "../../http/auth/index.js";
import { authLayers } from "../../http/auth/rotation.js";
import { CallError, chain, type HttpResponse, unlimitedSlot } from "../../http/exchange.js";
import type { Verdict } from "../../http/rules/verdict.js";
import { openTransport } from "../../http/transport/live-transport.js";
import type { SinkPipeline } from "../spec.js";
import type { IcebergOptions } from "./options.js";

const MAX_METADATA_BYTES = 256 << 20;
const ANSWERED: Verdict = { action: "ok", decidedBy: "the status", isByRule: false };
const REFUSED: Verdict = { ...ANSWERED, action: "renew" };

export async function openCatalog(
  options: IcebergOptions,
  pipeline: SinkPipeline,
  log: Log,
): Promise<{ tables: Catalog; warehouse: Warehouse }> {
  const { location, catalog } = options;
  const warehouse = new Warehouse(options);
  if (!catalog) return { tables: new FileCatalog(location ?? "", warehouse), warehouse };
  const [, ...namespace] = options.table.split(".");
  const table = { name: namespace.pop() ?? "", namespace, location, warehouse: catalog.warehouse };
  return { tables: new RestCatalog(await clientOf(catalog, options.timeout, pipeline, log), table), warehouse };
}

/** A catalog is called as an API is, so it has the same kinds of auth, TLS and proxies. */
async function clientOf(
  catalog: NonNullable<IcebergOptions["catalog"]>,
  timeoutMs: number,
  { secrets, baseDir, env }: SinkPipeline,
  log: Log,
): Promise<CatalogClient> {
  const tls = catalog.tls && liveTls(catalog.tls, baseDir, secrets);
  const clock = systemClock;
  const auth = catalog.auth && (await createAuth(catalog.auth, catalog.tls, { clock, log, secrets, baseDir, env }));
  // AWS's catalogs answer expired keys with a 403. Elsewhere that is a missing right, which no new credential brings.
  const refusals = catalog.auth?.type === "aws_sigv4" ? [401, 403] : [401];
  const judge = (_: unknown, { status }: HttpResponse): Verdict => (refusals.includes(status) ? REFUSED : ANSWERED);
  const layers = authLayers(auth, [], undefined, { clock, log, judge, hasEnd: false });
  const transport = openTransport({ timeoutMs, maxBodyBytes: MAX_METADATA_BYTES }, tls, clock);
  const send = chain(layers ? [layers.renew, layers.sign] : [], transport.send);
  const { origin, pathname } = new URL(catalog.url);
  const root = pathname.replace(/(\/v1)?\/*$/, "");
  const { signal } = new AbortController();
  return {
    url: origin + root,
    async send(method, path, body) {
      const headers = { "user-agent": USER_AGENT, ...(body && { "content-type": "application/json" }) };
      const call = { signal, slot: unlimitedSlot(signal), callStats: { attempts: 0, latencyMs: 0 } };
      const attempt = (): ReturnType<typeof send> =>
        send({ method, origin, path: root + path, headers, body, ...call });
      const response = await attempt()
        // Each request is safe to repeat. A commit that has landed fails its own requirements the second time.
        .catch((error) =>
          error instanceof CallError && error.kind === "connection" ? attempt() : Promise.reject(error),
        )
        .catch((error) => {
          throw error instanceof CallError ? new OutageError(error.message) : error;
        });
      return { status: response.status, text: response.body.toString() };
    },
    close: () => Promise.all([transport.close(), auth?.close()]),
  };
}
