import { isObject } from "../core/json.js";

export type Path = (string | number)[];

export interface Problem {
  path: Path;
  message: string;
  /** Point at the key instead of its value. */
  atKey?: boolean;
  /** All that is wrong is that a file does not exist. */
  isMissingFile?: boolean;
}

/** Copies a parsed config, applying `map` to each scalar. */
export function mapLeaves(node: unknown, path: Path, map: (leaf: unknown, path: Path) => unknown): unknown {
  if (Array.isArray(node)) return node.map((member, index) => mapLeaves(member, [...path, index], map));
  if (!isObject(node)) return node === undefined ? node : map(node, path);
  return Object.fromEntries(Object.entries(node).map(([key, member]) => [key, mapLeaves(member, [...path, key], map)]));
}
