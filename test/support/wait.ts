import { setTimeout as sleep } from "node:timers/promises";

export async function until(condition, everyMs = 25) {
  const deadline = Date.now() + 120_000;
  for (;;) {
    const value = await condition();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`never came true: ${condition}`);
    await sleep(everyMs);
  }
}

export function gate() {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { opened, open };
}

export const forever = new Promise<never>(() => {});

export function range(count, from = 0) {
  return Array.from({ length: count }, (_, index) => from + index);
}
