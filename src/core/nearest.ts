import { distance } from "fastest-levenshtein";

/** A sentence that offers the nearest of the choices, or lists them when none is near. */
export function suggest(given: string, choices: readonly string[]): string {
  const scored = choices.map((choice) => ({ choice, edits: distance(given.toLowerCase(), choice.toLowerCase()) }));
  const [best] = scored.sort((a, b) => a.edits - b.edits);
  if (best && best.edits <= Math.max(2, given.length / 2)) return `Did you mean "${best.choice}"?`;
  return `Expected one of: ${choices.join(", ")}.`;
}
