import { expect } from 'chai';
import fc from 'fast-check';
import { DEFAULT_RANK_SETTINGS, firstApart, rank } from '../../src/placement/rank.js';
import { sum } from '../../src/rate/share.js';
import { SeededRandom } from '../fakes/random.js';
import { propertyRuns } from '../support/seeds.js';

const noDraw = () => expect.fail('nothing is drawn while every candidate has streams');
const rounded = (value) => Number(value.toFixed(6));

/** Candidates are numbered from 1. Gives their order, and their shares by number. */
function rankAll({ speeds = [], used, streams }, settings, draw = noDraw) {
  const all = used.map((usedPercent, at) => ({
    id: at + 1,
    bytesPerSecond: speeds[at],
    usedPercent,
    streams: streams[at],
  }));
  const ranked = rank(all, draw, { ...DEFAULT_RANK_SETTINGS, ...settings });
  const byId = ranked.toSorted((a, b) => a.id - b.id);
  return {
    desired: byId.map((it) => rounded(it.desiredPercent)),
    lacking: byId.map((it) => rounded(it.desiredPercent - it.currentPercent)),
    order: ranked.map((it) => it.id),
  };
}

describe('the ranking', () => {
  const FOUR = { streams: [10, 15, 5, 10], used: [90, 50, 11, 10] };

  for (const [speeds, skew, desired, lacking] of [
    [[100, 100, 100, 100], 1, [5, 15, 40, 40], [-20, -22.5, 27.5, 15]],
    [[400, 400, 100, 100], 1, [8, 24, 34, 34], [-17, -13.5, 21.5, 9]],
    [[400, 400, 100, 100], 0.9, [11.2, 25.6, 31.6, 31.6], [-13.8, -11.9, 19.1, 6.6]],
  ]) {
    it(`wants shares of ${desired.join(', ')} for speeds of ${speeds.join(', ')} and a skew of ${skew}`, () => {
      expect(rankAll({ ...FOUR, speeds }, { skew })).to.deep.equal({ desired, lacking, order: [3, 4, 2, 1] });
    });
  }

  it('puts a candidate last from the fullness limit on, and not below it', () => {
    expect(rankAll(FOUR, { fullnessLimit: 90 }).order).to.deep.equal([3, 4, 2, 1]);
    expect(rankAll(FOUR, { fullnessLimit: 90.1 }).order).to.deep.equal([3, 4, 1, 2]);
  });

  it('takes all speeds as equal while one is missing', () => {
    expect(rankAll({ ...FOUR, speeds: [400, undefined, 100, 100] }).desired).to.deep.equal([5, 15, 40, 40]);
  });

  it('counts a candidate as balanced up to the threshold, or if its use is not known', () => {
    const desiredFor = (used, settings) => rankAll({ used, streams: [1, 1] }, settings).desired;
    expect(desiredFor([12, 10])).to.deep.equal([50, 50]);
    expect(desiredFor([13, 10])).to.deep.equal([48.5, 51.5]);
    expect(desiredFor([13, 10], { threshold: 3 })).to.deep.equal([50, 50]);
    expect(desiredFor([undefined, 60])).to.deep.equal([50, 50]);
    expect(desiredFor([70, 10], { skew: 2 })).to.deep.equal([0, 100]);
  });

  it('draws by desired share while a candidate has no streams, and still puts a full one last', () => {
    const random = new SeededRandom(1);
    const candidates = { speeds: [600, 300, 100, 1000], used: [89, 89, 89, 90], streams: [50, 1, 0, 0] };
    const orders = Array.from({ length: 4000 }, () => rankAll(candidates, {}, () => random.fraction()).order);
    const partOf = (id) => orders.filter(([first]) => first === id).length / orders.length;
    for (const [index, expected] of [0.6, 0.3, 0.1].entries()) expect(partOf(index + 1)).to.be.closeTo(expected, 0.025);
    expect(orders.every((order) => order[3] === 4)).to.equal(true);
  });

  it('shares out exactly 100% and keeps every candidate, whatever the figures', () => {
    const percent = fc.option(fc.integer({ min: 0, max: 100 }), { nil: undefined });
    const candidate = fc.record({ bytesPerSecond: percent, usedPercent: percent, streams: fc.nat(3) });
    const settings = fc.record({ threshold: fc.nat(100), skew: fc.nat(100), fullnessLimit: fc.nat(100) });
    const check = (candidates, settings, fraction) => {
      const ranked = rank(candidates, () => fraction, settings);
      expect(ranked).to.have.length(candidates.length);
      expect(sum(ranked, (it) => it.desiredPercent)).to.be.closeTo(100, 1e-9);
      for (const { desiredPercent } of ranked) expect(desiredPercent).to.be.at.least(-1e-9);
    };
    const fraction = fc.constantFrom(0, 0.5, 1 - 2 ** -32);
    fc.assert(fc.property(fc.array(candidate, { minLength: 1 }), settings, fraction, check), propertyRuns(300));
  });

  it('gives copies the first candidates that are in different zones', () => {
    const ranked = ['x', 'x', 'y', 'z'].map((zone, id) => ({ id, zone }));
    expect(firstApart(ranked, 2).map(({ id }) => id)).to.deep.equal([0, 2]);
    expect(firstApart(ranked.slice(0, 2), 2).map(({ id }) => id)).to.deep.equal([0]);
  });
});
