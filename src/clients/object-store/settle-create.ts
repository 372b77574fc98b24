import { OutageError } from "../../core/errors.js";
import type { Bytes, ObjectStore } from "./store.js";

/**
 * Makes a conditional write, and says whether `content` is now at `key`. Only a plain success is believed. A write that
 * failed may have landed, and a refusal may have been caused by an earlier try of the same write. So both are settled by
 * reading the key.
 */
export async function settleCreate(
  store: Pick<ObjectStore, "file">,
  key: string,
  content: Bytes,
  /** Says false where the key is taken. */
  write: () => Promise<boolean>,
): Promise<boolean> {
  let failure: OutageError | undefined;
  try {
    if (await write()) return true;
  } catch (error) {
    if (!(error instanceof OutageError)) throw error;
    failure = error;
  }
  const found = await store.file(key);
  if (!found) throw failure ?? new OutageError(`${key} was refused as taken, and is not there`);
  const whole = Buffer.concat([content].flat());
  return found.byteLength === whole.length && whole.equals(Buffer.from(await found.slice(0)));
}
