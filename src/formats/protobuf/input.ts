import { isUtf8 } from "node:buffer";

/** The wire types. A group is a message between two tags, in place of a length. */
export const [VARINT, FIXED64, DELIMITED, GROUP, GROUP_END, FIXED32] = [0, 1, 2, 3, 4, 5];
/** As Protobuf's own libraries allow. */
export const MAX_NESTING = 100;

/** Reads the primitives of Protobuf's encoding. */
export class ProtoInput {
  position = 0;
  /** Where the message that is being read ends. */
  end: number;

  constructor(readonly buffer: Buffer) {
    this.end = buffer.length;
  }

  /** Unsigned. A bigint only where a number could lose digits. */
  varint(): number | bigint {
    const start = this.position;
    for (let value = 0, scale = 1; scale < 2 ** 49; scale *= 128) {
      const byte = this.byte();
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    this.position = start;
    for (let value = 0n, shift = 0n; shift < 70n; shift += 7n) {
      const byte = this.byte();
      value |= BigInt(byte & 0x7f) << shift;
      if (byte < 0x80) return BigInt.asUintN(64, value);
    }
    throw new Error("a number has more than 64 bits");
  }

  /** A varint's low 32 bits, signed. */
  int32(): number {
    const value = this.varint();
    return typeof value === "number" ? value | 0 : Number(BigInt.asIntN(32, value));
  }

  sint32(): number {
    const zigzag = this.int32();
    return (zigzag >>> 1) ^ -(zigzag & 1);
  }

  /** A field's number, times 8, plus its wire type. */
  tag(): number {
    const tag = Number(this.varint());
    if (tag < 8 || tag >= 2 ** 32) throw new Error(`no field can have the number ${Math.floor(tag / 8)}`);
    return tag;
  }

  bytes(): Buffer {
    return this.buffer.subarray(this.advance(Number(this.varint())), this.position);
  }

  string(): string {
    const start = this.advance(Number(this.varint()));
    const text = this.buffer.toString("utf8", start, this.position);
    if (text.includes("\uFFFD") && !isUtf8(this.buffer.subarray(start, this.position)))
      throw new Error("a string is not UTF-8");
    return text;
  }

  /** Reads a length, and moves `end` there. Returns the `end` to put back afterwards. */
  enter(): number {
    const outer = this.end;
    const start = this.advance(Number(this.varint()));
    this.end = this.position;
    this.position = start;
    return outer;
  }

  /** Moves past the value of the field that has this tag. */
  skip(tag: number, depth = 0): void {
    const wire = tag & 7;
    if (wire === VARINT) this.varint();
    else if (wire === FIXED64) this.advance(8);
    else if (wire === FIXED32) this.advance(4);
    else if (wire === DELIMITED) this.advance(Number(this.varint()));
    else if (wire !== GROUP) throw new Error(`field ${tag >>> 3} has the wire type ${wire}, which starts no value`);
    else if (depth > MAX_NESTING) throw new Error(`it nests deeper than ${MAX_NESTING} levels`);
    else for (let inner = this.tag(); inner !== tag + 1; inner = this.tag()) this.skip(inner, depth + 1);
  }

  /** Returns the position before the move. */
  advance(length: number): number {
    if (length > this.end - this.position) throw new Error("its bytes end too early");
    this.position += length;
    return this.position - length;
  }

  private byte(): number {
    return this.buffer[this.advance(1)] as number;
  }
}

/** Whether the bytes are a whole message of some schema. */
export function mayBeProtobuf(bytes: Buffer): boolean {
  const input = new ProtoInput(bytes);
  try {
    do input.skip(input.tag());
    while (input.position < input.end);
    return true;
  } catch {
    return false;
  }
}
