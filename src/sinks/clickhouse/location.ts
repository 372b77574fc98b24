import type { Server } from "./options.js";

export type Location = { server: Server } | { folder: string };

export function describeLocation(location: Location): string {
  return "folder" in location ? `embedded ClickHouse in ${location.folder}` : `ClickHouse at ${location.server.url}`;
}
