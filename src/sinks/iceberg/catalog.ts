import { FileCatalog } from "../../clients/iceberg/file-catalog.js";
import type { Catalog } from "../../clients/iceberg/metadata.js";
import { openCatalogClient } from "../../clients/iceberg/rest/catalog-client.js";
import { VendedAccess } from "../../clients/iceberg/rest/vended-access.js";
import { RestCatalog } from "../../clients/iceberg/rest-catalog.js";
import { Warehouse } from "../../clients/iceberg/warehouse.js";
import { systemClock } from "../../core/clock.js";
import type { Log } from "../../core/runtime.js";
import type { SinkPipeline } from "../spec.js";
import type { IcebergOptions } from "./options.js";

export async function openCatalog(
  options: IcebergOptions,
  { secrets, baseDir, env }: SinkPipeline,
  log: Log,
): Promise<{ tables: Catalog; warehouse: Warehouse }> {
  const { location, catalog } = options;
  if (!catalog) {
    const warehouse = new Warehouse(options);
    return { tables: new FileCatalog(location ?? "", warehouse), warehouse };
  }
  const [, ...namespace] = options.table.split(".");
  const table = { name: namespace.pop() ?? "", namespace, location, warehouse: catalog.warehouse };
  const client = await openCatalogClient(catalog, options, { clock: systemClock, log, secrets, baseDir, env });
  const vended = new VendedAccess(options, () => tables.load(), secrets, systemClock);
  const tables: Catalog = new RestCatalog(client, table, vended);
  return { tables, warehouse: new Warehouse(options, vended) };
}
