import fc from "fast-check";
import { expect, test } from "vitest";
import { assign } from "../../../src/sources/kafka/assignor.js";
import { range } from "../../support/wait.js";

test("a partition never goes straight from one owner to another, and two rounds spread all evenly", () => {
  const owners = fc.array(fc.integer({ min: -2, max: 5 }), { minLength: 1, maxLength: 30 });
  fc.assert(
    fc.property(owners, fc.integer({ min: 1, max: 8 }), (ownerOf, memberCount) => {
      const partitions = range(ownerOf.length);
      const claims = range(memberCount).map((m) => ({
        memberId: String(m),
        owned: partitions.filter((p) => ownerOf[p] === m),
      }));
      const first = assign(partitions.length, claims);
      for (const [member, given] of first) {
        expect(given.filter((p) => claims[ownerOf[p]] && ownerOf[p] !== Number(member))).toEqual([]);
      }

      const second = assign(
        partitions.length,
        [...first].map(([memberId, owned]) => ({ memberId, owned })),
      );
      const sizes = [...second.values()].map((given) => given.length);
      expect([...second.values()].flat().sort((a, b) => a - b)).toEqual(partitions);
      expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
      for (const [member, given] of first) expect(second.get(member)).toEqual(expect.arrayContaining(given));
    }),
  );
});
