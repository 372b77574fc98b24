// The settings that a REST catalog sends to its clients, as flat maps of text.

import { isObject } from "../../../core/json.js";

export type Properties = Record<string, string | undefined>;

/** Joins maps from a catalog's answer. A later map wins. */
export function propertiesOf(...maps: unknown[]): Properties {
  const entries = maps.flatMap((map) => (isObject(map) ? Object.entries(map) : []));
  return Object.fromEntries(entries.flatMap(([key, value]) => (value === null ? [] : [[key, String(value)]])));
}

/** The properties whose keys begin with `start`, by the rest of their keys. */
export function propertiesUnder(properties: Properties, start: string): Record<string, string> {
  const entries = Object.entries(properties).filter(([key]) => key.startsWith(start));
  return Object.fromEntries(entries.map(([key, value = ""]) => [key.slice(start.length), value]));
}

export function isOn(value: string | undefined): boolean {
  return value?.toLowerCase() === "true";
}
