import { setFlagsFromString } from "node:v8";

/** Suits V8's garbage collector to a stream of short-lived rows. A program that embeds rowcall keeps its own settings. */
export function tuneCollector(): void {
  // After a few large batches, V8 would put every later row straight into its old space, at three times the work.
  setFlagsFromString("--no-allocation-site-pretenuring");
  // Buffers count as growth, so a small heap would be collected whole after nearly every insert. More room costs memory.
  setFlagsFromString("--heap-growing-percent=100");
}
