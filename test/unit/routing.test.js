import { expect } from 'chai';
import { comparePageMaps, pageMapSchema, spreadOver, stretchesOf, unspanned } from '../../src/catalog/page-map.js';
import { GiB, KiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { forEachSeed } from '../support/seeds.js';

const partsOf = (names) => [...names].map((datastore) => ({ datastore, image: `/${datastore}/vm.raw` }));
const spanned = (names, sizeBytes) => spreadOver(unspanned(partsOf(names)[0]), partsOf(names), sizeBytes);
const imageAt = (routing, offset) => routing.parts[[...stretchesOf(routing, offset, 1)][0]?.part]?.image;

describe('a routing table', () => {
  it('shares the pages evenly, and stays small however large the disk is', () => {
    for (const sizeBytes of [MiB, 20 * GiB + 512, 64 * 1024 * GiB]) {
      const { table } = pageMapSchema.parse(spanned('abc', sizeBytes));
      const counts = [...'012'].map((part) => table.split(part).length - 1);
      expect(table.length).to.be.within(256, 1024);
      expect(Math.max(...counts) - Math.min(...counts)).to.be.at.most(1);
    }
  });

  it('cuts any range into stretches that cover it, and agree with each byte, on a disk that has grown too', () =>
    forEachSeed(100, (seed) => {
      const random = new SeededRandom(seed);
      const sizeBytes = 512 * (16 + random.below(20_000));
      const routing = spanned('abcdefgh'.slice(0, 2 + random.below(7)), sizeBytes);
      const [start, length] = [random.below(9 * sizeBytes), 1 + random.below(200 * KiB)];
      let next = start;
      for (const { offset, length: bytes, part } of stretchesOf(routing, start, length)) {
        expect(offset).to.equal(next);
        next += bytes;
        for (const at of [offset, next - 1]) expect(imageAt(routing, at)).to.equal(routing.parts[part].image);
      }
      expect(next).to.equal(start + length);
    }));

  it('moves only the pages that it must when a datastore joins or leaves', () => {
    const moved = (from, to) => comparePageMaps(from, to).arriving.table.replaceAll('-', '').length;
    const three = spanned('abc', 768 * MiB);
    const four = spreadOver(three, partsOf('abcd'), 768 * MiB);
    expect(moved(three, four)).to.equal(192);
    expect(moved(four, spreadOver(four, partsOf('bcd'), 768 * MiB))).to.equal(192);
  });

  it('names both sides of every byte that changes files, and of no other', () =>
    forEachSeed(100, (seed) => {
      const random = new SeededRandom(seed);
      const some = () => [...'abcd'].filter(() => random.chance(0.5)).join('') || 'e';
      const first = some();
      const from = first.length > 1 ? spanned(first, MiB) : unspanned(partsOf(first)[0]);
      const to = spreadOver(from, partsOf(some()), MiB);
      const { leaving, arriving } = comparePageMaps(from, to);
      for (let left = 20; left > 0; left--) {
        const at = random.below(4 * MiB);
        const sides = [imageAt(from, at), imageAt(to, at)];
        const expected = sides[0] === sides[1] ? [undefined, undefined] : sides;
        expect([imageAt(leaving, at), imageAt(arriving, at)]).to.deep.equal(expected);
      }
    }));

  it('is refused if it names a part that there is not', () => {
    expect(pageMapSchema.safeParse({ ...spanned('ab', MiB), table: '012' }).success).to.equal(false);
  });
});
