import type { Metadata } from "../metadata.js";

export type TablePlace = Pick<Metadata, "location" | "properties">;

/** Where new data files and delete files go. */
export function dataFolder({ location, properties = {} }: TablePlace): string {
  const named = properties["write.data.path"] ?? properties["write.folder-storage.path"];
  return named ? named.replace(/\/+$/, "") : `${location}/data`;
}

/** Where new manifests and manifest lists go. */
export function metadataFolder({ location, properties = {} }: TablePlace): string {
  return properties["write.metadata.path"]?.replace(/\/+$/, "") || `${location}/metadata`;
}
