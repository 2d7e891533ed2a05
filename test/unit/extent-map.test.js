import { expect } from 'chai';
import { ExtentMap } from '../../src/util/extent-map.js';
import { SeededRandom } from '../fakes/random.js';
import { forEachSeed } from '../support/seeds.js';

const KINDS = ['write', 'zero', 'trim'];

describe('the index', () => {
  it('agrees with a map of single bytes through overwrites and releases', () =>
    forEachSeed(12, (seed) => {
      const random = new SeededRandom(seed);
      const base = random.pick([0, 2 ** 32 - 5000, 2 ** 52]);
      const bytes = Array(random.pick([200, 30_000])).fill(undefined);
      const map = new ExtentMap();
      const dirty = [];
      let address = random.pick([0, 2 ** 45]);
      const compare = (start, length) => {
        const found = Array(length).fill(undefined);
        for (const extent of map.find(base + start, length)) {
          for (let i = 0; i < extent.length; i++) {
            found[extent.offset - base - start + i] =
              `${extent.kind}@${extent.address + (extent.kind === 'write' ? i : 0)}`;
          }
        }
        expect(found.join()).to.equal(bytes.slice(start, start + length).join());
      };
      const releaseOldest = () => {
        const { start, length, end } = dirty.shift();
        map.release(base + start, length, end);
        for (let i = start; i < start + length; i++) if (Number(bytes[i]?.split('@')[1]) < end) bytes[i] = undefined;
      };
      for (let step = 0, start = 0; step < 12_000; step++) {
        const length = 1 + random.below(random.chance(0.002) ? bytes.length / 4 : 6);
        start = (step < 2000 ? start + 7 : random.below(bytes.length)) % (bytes.length - length);
        const kind = random.pick(['write', ...KINDS]);
        map.set(kind, base + start, length, address);
        for (let i = 0; i < length; i++) bytes[start + i] = `${kind}@${address + (kind === 'write' ? i : 0)}`;
        dirty.push({ start, length, end: (address += length) });
        if (step > 6000) releaseOldest();
        if (step % 10 === 0) compare(random.below(bytes.length - 50), 50);
        if (step % 2000 === 0) compare(0, bytes.length);
      }
      while (dirty.length > 0) releaseOldest();
      expect(map.find(0, Infinity)).to.deep.equal([]);
    }));

  it('stops at the limit that it is given', () => {
    const map = new ExtentMap();
    for (let i = 0; i < 2000; i++) map.set('write', i * 10, 5, i * 5);
    expect(map.find(12, Infinity, 2)).to.deep.equal([
      { kind: 'write', offset: 12, length: 3, address: 7 },
      { kind: 'write', offset: 20, length: 5, address: 10 },
    ]);
  });
});
