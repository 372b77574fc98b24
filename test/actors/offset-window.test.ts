import fc from "fast-check";
import { expect, test } from "vitest";
import { OffsetWindow } from "../../src/actors/offset-window.js";

test("nothing past the lowest unstored offset can be committed, in whatever order rows are stored", () => {
  const read = fc.record({ needed: fc.array(fc.boolean(), { maxLength: 12 }) });
  const steps = fc.array(fc.oneof(read, { arbitrary: fc.record({ pick: fc.nat() }), weight: 4 }), { size: "medium" });
  fc.assert(
    fc.property(steps, (all) => {
      const [window, unstored] = [new OffsetWindow(), []];
      let next = 2 ** 40;
      window.read([], next, 0);
      for (const { needed, pick } of all) {
        if (needed) {
          const offsets = needed.flatMap((isNeeded, at) => (isNeeded ? next + at : []));
          next += needed.length;
          unstored.push(...offsets);
          window.read(offsets, next, 0);
        } else if (unstored.length > 0) {
          const [offset] = unstored.splice(pick % unstored.length, 1);
          window.stored(offset);
          expect(() => window.stored(offset)).toThrow("stored twice");
        }
        expect(window.committable).toBe(unstored[0] ?? next);
      }
    }),
  );
});
