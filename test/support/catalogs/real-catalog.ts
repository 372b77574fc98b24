import { tempDir, uniqueName } from "../project.js";

/** Iceberg's own REST handlers, from scripts/services/iceberg-rest. */
export const { ICEBERG_REST_URL } = process.env;
export const NO_REST_CATALOG = !ICEBERG_REST_URL;

/** The sink for a new table of that catalog, with its files in a folder. */
export function restLake() {
  const table = `lake.${uniqueName()}.rows`;
  return { type: "iceberg", table, catalog: ICEBERG_REST_URL, path: tempDir(), create_table: true };
}

/** The catalog's answer for a sink's table. pyiceberg can read a local table by its "metadata-location". */
export async function loadTable({ table }) {
  const [, ...namespace] = table.split(".");
  const name = namespace.pop();
  return (await fetch(`${ICEBERG_REST_URL}/v1/namespaces/${namespace.join("%1F")}/tables/${name}`)).json();
}
