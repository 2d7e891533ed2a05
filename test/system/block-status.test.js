import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { ALLOCATED_ZEROES, DATA, HOLE } from '../../src/io/block-device.js';
import { MiB } from '../../src/util/units.js';
import { inWholeSectors } from '../../src/frontend/sectors.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';

describe('block status', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('lets qemu-img and nbdcopy copy single bytes beside holes, on a disk of an odd size', async () => {
    const expected = Buffer.alloc(MiB + 700);
    await box.must('truncate', '-s', String(expected.length), 'vm.raw');
    await box.serve('vm.raw', '--window', '1d');
    const client = await connectOnce(box.path('nbd.sock'));
    for (const offset of [100, 70_000, 70_600, 300_031, 600_064, MiB + 650]) {
      await client.write(offset, Buffer.from('x'));
      expected.write('x', offset);
    }
    await client.zero(400_001, 5000);

    await box.must('qemu-img', 'convert', '-f', 'raw', '-O', 'raw', box.uri(), 'converted.raw');
    await box.must('nbdcopy', box.uri(), 'copied.raw');
    for (const copy of ['converted.raw', 'copied.raw'])
      expect(readFileSync(box.path(copy)).subarray(0, expected.length).equals(expected), copy).to.equal(true);
    const map = JSON.parse(await box.must('nbdinfo', '--map', '--json', box.uri()));
    expect(map.filter(({ offset }) => offset % 512 !== 0)).to.deep.equal([]);
  });

  it('claims a hole or zeroes only for a sector that is so throughout, wherever the boundaries lie', () => {
    const lengths = [1, 511, 512, 700, 1500];
    const kinds = [DATA, HOLE, ALLOCATED_ZEROES];
    const extents = lengths.flatMap((length) => kinds.map((kind) => ({ length, ...kind })));
    const lists = extents.flatMap((a) => [[a], ...extents.flatMap((b) => extents.map((c) => [a, b, c]))]);
    const wrong = [];
    for (const [offset, length, limit] of [
      [0, 4096, 120],
      [0, 1300, 120],
      [500, 2000, 120],
      [512, 4096, 1],
    ]) {
      for (const found of lists) {
        const rounded = inWholeSectors(found, offset, length, limit);
        let at = 0;
        let isRight = rounded.length >= 1 && rounded.length <= limit;
        for (const extent of rounded) {
          const covered = overlapping(found, at, (at += extent.length));
          isRight &&= at === length || (at < length && (offset + at) % 512 === 0);
          for (const flag of ['hole', 'zero']) isRight &&= !extent[flag] || covered.every((it) => it[flag]);
        }
        if (!isRight) wrong.push({ found, offset, length, rounded });
      }
    }
    expect(wrong.slice(0, 1)).to.deep.equal([]);
  });

  it('keeps the whole sectors of a hole', () => {
    const found = [
      { length: 1100, ...HOLE },
      { length: 1, ...DATA },
      { length: 1000, ...HOLE },
      { length: 899, ...ALLOCATED_ZEROES },
    ];
    expect(inWholeSectors(found, 0, 3000, 120)).to.deep.equal([
      { length: 1024, ...HOLE },
      { length: 512, ...DATA },
      { length: 512, ...HOLE },
      { length: 952, ...ALLOCATED_ZEROES },
    ]);
  });
});

/** The extents that touch a range. What lies behind the last one is not known, and so counts as data. */
function overlapping(extents, start, end) {
  let at = 0;
  return [...extents, { length: Infinity, ...DATA }].filter(
    ({ length }) => (at += length) > start && at - length < end,
  );
}
