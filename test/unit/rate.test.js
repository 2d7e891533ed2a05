import { expect } from 'chai';
import fc from 'fast-check';
import { admissionRate } from '../../src/rate/admission.js';
import { Governor } from '../../src/rate/governor.js';
import { WriteHistory } from '../../src/rate/history.js';
import { NO_RATE } from '../../src/rate/share.js';
import { propertyRuns } from '../support/seeds.js';

const SETTINGS = { windowMs: 100_000, maxAgeMs: 1_000_000 };

/** A log at time 0, with writes as [seconds ago, bytes], in a space that holds `usableBytes` of them. */
function governorOf(writes, dirtyBytes, usableBytes = 1e15) {
  const history = new WriteHistory(SETTINGS.windowMs);
  for (const [seconds, bytes] of writes) history.wrote(bytes, -seconds * 1000);
  history.destaged(history.writtenBytes - dirtyBytes);
  const log = {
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

  /** The plan after a second in which 100 bytes came in and brought a log of 10,000 bytes to `dirtyBytes`. */
  function afterWriting(dirtyBytes, settings) {
    const governor = Object.assign(governorOf([[300, dirtyBytes - 100]], dirtyBytes - 100, 10_000), settings);
    governor.followWrites(-1000);
    governor.history.wrote(100, -500);
    governor.followWrites(0);
    return governor;
  }

  it('rises steadily from 80% full to the rate at which writes come in, and no further', () => {
    expect(afterWriting(8000).load(0).spaceBytesPerSecond).to.equal(0);
    const plans = [8100, 8200, 8300, 8400, 9900].map((dirtyBytes) => afterWriting(dirtyBytes).plan(0));
    expect(plans.map((it) => Math.round(it.targetBytesPerSecond))).to.deep.equal([25, 50, 75, 100, 100]);
    for (const { reason } of plans) expect(reason).to.equal('space');
  });

  it('has no limit before writers are slowed', () => {
    expect(afterWriting(8400).isFlatOut(0)).to.equal(false);
    expect(afterWriting(8500).isFlatOut(0)).to.equal(true);
    expect(admissionRate(0.89, 1)).to.equal(Infinity);
  });

  it('stops rising for space as soon as the writes stop', () => {
    const governor = afterWriting(8400);
    governor.followWrites(250);
    expect(governor.plan(250).reason).to.not.equal('space');
  });

  it('rises for a pool that other logs have filled, whatever its share is, but not beyond its limit', () => {
    const rateWithin = (limitBytesPerSecond) =>
      afterWriting(1000, { poolFullness: 0.83, allowance: { ...NO_RATE, limitBytesPerSecond } }).plan(0)
        .targetBytesPerSecond;
    expect(rateWithin(Infinity)).to.be.closeTo(75, 1e-6);
    expect(rateWithin(30)).to.equal(30);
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
    expect(history.bytesInWindow(100_000)).to.be.closeTo(2560, 11);
    expect(history.bytesInWindow(112_800)).to.be.closeTo(1280, 11);
    expect(history.oldestDirtyAgeMs(100_500)).to.equal(500);
  });
});
