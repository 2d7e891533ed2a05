import { expect } from 'chai';
import fc from 'fast-check';
import { admissionRate } from '../../dist/rate/admission.js';
import { WriteHistory } from '../../dist/rate/history.js';
import { planRate } from '../../dist/rate/plan.js';
import { propertyRuns } from '../support/seeds.js';

const SETTINGS = { windowMs: 100_000, maxAgeMs: 1_000_000 };
const plan = (steps, dirtyBytes, fullness) =>
  planRate(
    { steps: steps.map(([seconds, bytes]) => ({ ageMs: seconds * 1000, bytes })), dirtyBytes, fullness },
    SETTINGS,
  );

describe('the rate plan', () => {
  it('is the moving average while space and age allow', () => {
    const steps = [
      [150, 9000],
      [50, 3000],
      [10, 2000],
    ];
    expect(plan(steps, 2500, 0.01)).to.deep.equal({
      averageBytesPerSecond: 50,
      targetBytesPerSecond: 50,
      neededBytesPerSecond: 2500 / 890,
      reason: 'average',
    });
  });

  it('spreads a backlog that the average has forgotten over the time that it has left', () => {
    expect(plan([[400, 1000]], 1000, 0.01)).to.deep.equal({
      averageBytesPerSecond: 0,
      targetBytesPerSecond: 2,
      neededBytesPerSecond: 2,
      reason: 'age',
    });
    expect(plan([[950, 1000]], 1, 0.01).targetBytesPerSecond).to.equal(Infinity);
    expect(plan([[950, 1000]], 0, 0).targetBytesPerSecond).to.equal(0);
  });

  it('rises for a burst that takes more than half the space, and has no limit before writers are slowed', () => {
    expect(plan([[2, 4000]], 4000, 0.4).reason).to.equal('average');
    expect(plan([[2, 6250]], 6250, 0.625)).to.include({ targetBytesPerSecond: 625, reason: 'space' });
    expect(plan([[2, 7500]], 7500, 0.75).targetBytesPerSecond).to.equal(Infinity);
    expect(admissionRate(0.75, 1)).to.equal(Infinity);
  });

  it('is never below the average', () => {
    const steps = fc.array(fc.tuple(fc.nat(2000), fc.nat(1e9)));
    const property = fc.property(steps, fc.nat(100), fc.nat(100), (written, dirtyPercent, fullPercent) => {
      const dirtyBytes = Math.floor((written.reduce((sum, [, bytes]) => sum + bytes, 0) * dirtyPercent) / 100);
      const result = plan(
        written.toSorted((a, b) => b[0] - a[0]),
        dirtyBytes,
        fullPercent / 100,
      );
      expect(result.targetBytesPerSecond).to.be.at.least(result.averageBytesPerSecond);
    });
    fc.assert(property, propertyRuns(300));
  });

  it('slows writers steadily, to the rate of destaging halfway', () => {
    const rates = [0.81, 0.85, 0.9, 0.95, 0.99, 1, 1.5].map((fullness) => Math.round(admissionRate(fullness, 300)));
    expect(rates).to.deep.equal([5700, 900, 300, 100, 16, 0, 0]);
  });

  it('remembers one window, and whatever is still dirty', () => {
    const history = new WriteHistory(25_600);
    for (let timeMs = 0; timeMs < 100_000; timeMs += 10) history.wrote(1, timeMs);
    expect(history.oldestDirtyAgeMs(100_000)).to.equal(100_000);
    history.destaged(history.dirtyBytes);
    history.wrote(1, 100_000);
    expect(history.stepsAt(100_000)).to.have.length(257);
    expect(history.oldestDirtyAgeMs(100_500)).to.equal(500);
  });
});
