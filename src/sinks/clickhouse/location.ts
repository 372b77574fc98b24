import type { ClickHouseOptions } from "./options.js";

export type Location = { server: ClickHouseOptions & { url: string } } | { folder: string };

export function describeLocation(location: Location): string {
  return "folder" in location
    ? `embedded ClickHouse in ${location.folder}`
    : `ClickHouse at ${new URL(location.server.url).origin}`;
}
