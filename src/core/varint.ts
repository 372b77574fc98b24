/** The bytes of a number below 2³², seven bits in each and the lowest first. */
export function unsignedVarint(value: number): number[] {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...unsignedVarint(value >>> 7)];
}
