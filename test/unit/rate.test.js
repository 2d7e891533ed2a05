import { expect } from 'chai';
import fc from 'fast-check';
import { admissionRate } from '../../src/rate/admission.js';
import { Governor } from '../../src/rate/governor.js';
import { SPANS, WriteHistory } from '../../src/rate/history.js';
import { propertyRuns } from '../support/seeds.js';

const SETTINGS = { windowMs: 100_000, maxAgeMs: 1_000_000 };

/** A log at time 0, with writes as [seconds ago, bytes], in a space that holds `usableBytes` of them. */
function governorOf(writes, dirtyBytes, usableBytes = 1e15) {
  const history = new WriteHistory(SETTINGS.windowMs);
  for (const [seconds, bytes] of writes) history.wrote(bytes, -seconds * 1000);
  history.destaged(history.writtenBytes - dirtyBytes);
  const log = {
    usableBytes,
    get usedBytes() {
      return history.dirtyBytes;
    },
    get fullness() {
      return history.dirtyBytes / usableBytes;
    },
  };
  return Object.assign(new Governor(history, log, SETTINGS, () => false), { history });
}

const plan = (...given) => governorOf(...given).plan(0);

describe('the rate plan', () => {
  it('is the moving average while space and age allow', () => {
    const writes = [
      [150, 9000],
      [50, 3000],
      [10, 2000],
    ];
    expect(plan(writes, 2500)).to.include({ targetBytesPerSecond: 50, reason: 'average' });
    expect(governorOf(writes, 2500).load(0).neededBytesPerSecond).to.be.closeTo(2500 / 890, 1e-9);
  });

  it('spreads a backlog that the average has forgotten over the time that it has left', () => {
    expect(plan([[400, 1000]], 1000)).to.include({ targetBytesPerSecond: 2, reason: 'age' });
    expect(governorOf([[940, 1000]], 1).isFlatOut(0)).to.equal(false);
    expect(governorOf([[950, 1000]], 1).isFlatOut(0)).to.equal(true);
    expect(plan([[950, 1000]], 0).targetBytesPerSecond).to.equal(0);
  });

  it('rises for a burst that takes more than its share of the space, and has no limit before writers are slowed', () => {
    expect(plan([[1, 4000]], 4000, 10_000).reason).to.equal('average');
    const { reason, targetBytesPerSecond } = plan([[1, 6400]], 6400, 10_000);
    expect(reason).to.equal('space');
    expect(targetBytesPerSecond).to.be.closeTo(2000 / (100 * SPANS.at(-1) + 2), 1e-6);
    expect(governorOf([[1, 8400]], 8400, 10_000).isFlatOut(0)).to.equal(false);
    expect(governorOf([[1, 8500]], 8500, 10_000).isFlatOut(0)).to.equal(true);
    expect(admissionRate(0.89, 1)).to.equal(Infinity);
  });

  it('rises for a smaller burst when an older backlog takes room too', () => {
    const writes = [
      [300, 4000],
      [1, 3000],
    ];
    expect(plan(writes, 3000, 10_000).reason).to.equal('average');
    expect(plan(writes, 7000, 10_000).reason).to.equal('space');
  });

  it('holds the rate of a burst through a pause, until the backlog is back within its share', () => {
    const governor = governorOf([[1, 6400]], 6400, 10_000);
    const { targetBytesPerSecond } = governor.plan(0);
    expect(governor.plan(50_000)).to.include({ targetBytesPerSecond });
    governor.history.destaged(2100);
    expect(governor.plan(50_000)).to.include({ targetBytesPerSecond: 64, reason: 'average' });
  });

  it('is finite, and never below the average', () => {
    const writes = fc.array(fc.tuple(fc.nat(2000), fc.nat(1e9)));
    const property = fc.property(writes, fc.nat(100), fc.integer({ min: 1, max: 2e9 }), (written, percent, usable) => {
      const dirtyBytes = Math.floor((written.reduce((sum, [, bytes]) => sum + bytes, 0) * percent) / 100);
      const governor = governorOf(
        written.toSorted((a, b) => b[0] - a[0]),
        dirtyBytes,
        usable,
      );
      expect(governor.plan(0).targetBytesPerSecond).to.be.within(governor.load(0).averageBytesPerSecond, 1e15);
    });
    fc.assert(property, propertyRuns(300));
  });

  it('slows writers steadily, to the rate of destaging halfway', () => {
    const rates = [0.905, 0.925, 0.95, 0.975, 0.995, 1, 1.5].map((fullness) =>
      Math.round(admissionRate(fullness, 300)),
    );
    expect(rates).to.deep.equal([5700, 900, 300, 100, 16, 0, 0]);
  });

  it('remembers one window, and whatever is still dirty', () => {
    const history = new WriteHistory(25_600);
    for (let timeMs = 0; timeMs < 100_000; timeMs += 10) history.wrote(1, timeMs);
    expect(history.oldestDirtyAgeMs(100_000)).to.equal(100_000);
    history.destaged(history.dirtyBytes);
    history.wrote(1, 100_000);
    expect(history.steps).to.have.length(257);
    history.recentBytes(100_000).forEach((bytes, index) => expect(bytes).to.be.closeTo(2560 * SPANS[index], 11));
    expect(history.oldestDirtyAgeMs(100_500)).to.equal(500);
  });
});
