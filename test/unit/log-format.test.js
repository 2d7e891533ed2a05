import { expect } from 'chai';
import fc from 'fast-check';
import { chooseRecords, planOperations } from '../../src/destage/round.js';
import { readContents } from '../../src/log/contents.js';
import { FRAME_BYTES, FrameKind, makeStamp, openFrame, sealFrame } from '../../src/log/frame.js';
import { describeRecord, entryPayloadBytes, readDescriptions } from '../../src/log/record.js';
import { judge } from '../../src/log/verdict.js';
import { propertyRuns } from '../support/seeds.js';

const EPOCH = { number: 3, key: 'cd'.repeat(16) };
const STAMP = makeStamp('ab'.repeat(16), EPOCH, 9);

function makeRecord(sequence, position, barrier, changes) {
  let at = 0;
  const entries = changes.map(([kind, offset, length]) => ({
    kind,
    offset,
    length,
    at: (at += entryPayloadBytes(kind, length)) - entryPayloadBytes(kind, length),
  }));
  const checksums = Array.from({ length: Math.ceil(at / 4096) }, (_, block) => 2 ** 32 - 1 - block);
  return { sequence, timeMs: 1_800_000_000_000, barrier, position, entries, checksums };
}

const change = fc.tuple(fc.constantFrom('write', 'zero', 'trim'), fc.maxSafeNat(), fc.integer({ min: 1, max: 20_000 }));
const anyRecord = fc
  .tuple(fc.maxSafeNat(), fc.nat(), fc.boolean(), fc.array(change), fc.nat(3))
  .map((parts) => ({ ...makeRecord(...parts), ...(parts[4] > 0 && { overlap: parts[4] }) }));

function frameOf(record) {
  const buffer = Buffer.alloc(4096);
  const bodyBytes = describeRecord(record, buffer, FRAME_BYTES);
  sealFrame(buffer, FrameKind.record, STAMP, bodyBytes);
  return buffer.subarray(0, FRAME_BYTES + bodyBytes);
}

describe('the log format', () => {
  it('reads back any record, and none with a bit flipped or from another use of the file', () => {
    const property = fc.property(anyRecord, fc.nat(), (record, bit) => {
      const frame = frameOf(record);
      expect([...readDescriptions(openFrame(frame, 0, FrameKind.record, STAMP))]).to.deep.equal([record]);
      expect(openFrame(frame, 0, FrameKind.record, makeStamp('ab'.repeat(16), EPOCH, 10))).to.equal(undefined);
      frame[(bit >> 3) % frame.length] ^= 1 << (bit & 7);
      expect(openFrame(frame, 0, FrameKind.record, STAMP)).to.equal(undefined);
    });
    fc.assert(property, propertyRuns(1000));
  });

  it('finds only sound records in arbitrary bytes, even behind a valid checksum', async () => {
    const mangled = fc
      .tuple(anyRecord, fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 }))
      .map(([record, edits]) => {
        const body = frameOf({ ...record, position: 4096 * (record.position % 16) }).subarray(FRAME_BYTES);
        for (const [at, byte] of edits) body[at % body.length] = byte;
        return body;
      });
    const piece = fc.tuple(
      fc.nat(15),
      fc.constantFrom(0, FrameKind.record, FrameKind.summary),
      fc.oneof(fc.uint8Array({ maxLength: 200 }), mangled),
    );
    const property = fc.asyncProperty(
      fc.array(piece),
      fc.oneof(
        fc.nat(),
        fc.nat(16).map((block) => block * 4096),
      ),
      async (pieces, pointer) => {
        const bytes = Buffer.alloc(16 * 4096);
        for (const [block, kind, body] of pieces) {
          bytes.set(body, block * 4096 + (kind ? FRAME_BYTES : 0));
          if (kind) sealFrame(bytes.subarray(block * 4096), kind, STAMP, body.length);
        }
        bytes.writeUInt32BE(pointer, bytes.length - 4);
        const file = {
          read: async (buffer, position) => expect(bytes.copy(buffer, 0, position)).to.equal(buffer.length),
        };
        const { descriptions } = await readContents({ file, sizeBytes: bytes.length, stamp: STAMP });
        for (const { entries, checksums } of readDescriptions(descriptions)) {
          for (const { kind, at, length } of entries)
            expect(at + entryPayloadBytes(kind, length)).to.be.at.most(checksums.length * 4096);
        }
      },
    );
    await fc.assert(property, propertyRuns(1500));
  });

  it('tells a torn tail from damage', () => {
    const cases = [
      // state, confirmed, followed, verdict
      ['whole', false, false, 'keep'],
      ['whole', false, true, 'keep'],
      ['whole', true, false, 'keep'],
      ['whole', true, true, 'keep'],
      ['broken', false, false, 'torn'],
      ['broken', false, true, 'torn'],
      ['broken', true, false, 'damage'],
      ['broken', true, true, 'damage'],
      ['absent', false, false, 'end'],
      ['absent', false, true, 'torn'],
      ['absent', true, false, 'damage'],
      ['absent', true, true, 'damage'],
    ];
    for (const [state, confirmed, followed, verdict] of cases)
      expect(judge({ state, confirmed, followed })).to.equal(verdict);
  });
});

describe('a destage round', () => {
  const records = [
    makeRecord(1, 0, true, [
      ['write', 8192, 512],
      ['write', 8704, 512],
    ]),
    makeRecord(2, 8192, false, [
      ['write', 0, 1024],
      ['trim', 512, 1024],
    ]),
    makeRecord(3, 16_384, true, [['write', 0, 512]]),
  ];
  const count = (limits) => chooseRecords(records, { creditBytes: Infinity, spanBytes: Infinity, ...limits }).length;
  const calls = (order) =>
    planOperations(records.slice(0, 2), order).map(({ kind, offset, length }) => [kind, offset, length]);

  it('ends at a barrier, and within its credit and span', () => {
    expect(count({})).to.equal(2);
    expect([count({ creditBytes: 1023 }), count({ creditBytes: 1024 }), count({ spanBytes: 1 })]).to.deep.equal([
      0, 1, 1,
    ]);
  });

  it('merges neighbours, leaves out what was overwritten, and goes in log order or by offset', () => {
    expect(calls('fifo')).to.deep.equal([
      ['write', 8192, 1024],
      ['write', 0, 512],
      ['trim', 512, 1024],
    ]);
    expect(calls('coalesce')).to.deep.equal([
      ['write', 0, 512],
      ['trim', 512, 1024],
      ['write', 8192, 1024],
    ]);
  });
});
