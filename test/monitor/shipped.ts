import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";

const FOLDER = join(import.meta.dirname, "../../assets/monitoring");

export const ALERTS_FILE = join(FOLDER, "alerts.yaml");
export const ALERTS = parse(readFileSync(ALERTS_FILE, "utf8")).groups.flatMap(({ rules }) => rules);
export const GRAFANA = JSON.parse(readFileSync(join(FOLDER, "grafana.json"), "utf8"));
