import { expect } from 'chai';
import fc from 'fast-check';
import { dateOf, describeRecord, MOST_LEAD_SECONDS, readDescriptions } from '../../src/log/record.js';
import { CLOCK_TOLERANCE_MS, nextCommitTime } from '../../src/log/timeline.js';
import { propertyRuns } from '../support/seeds.js';

describe('commit times', () => {
  it('never fall, and keep the date of the wall clock whatever that does', () => {
    const stepsMs = fc.array(fc.oneof(fc.integer({ min: -5000, max: 5000 }), fc.integer()));
    const property = fc.property(stepsMs, (steps) => {
      let wallMs = Date.UTC(2030, 0);
      let last = { timeMs: wallMs };
      for (const stepMs of steps) {
        const next = nextCommitTime(last, (wallMs += stepMs));
        expect(next.timeMs).to.be.at.least(last.timeMs);
        expect(dateOf(next) - wallMs).to.be.within(0, CLOCK_TOLERANCE_MS);
        last = next;
      }
    });
    fc.assert(property, propertyRuns(200));
  });

  it('store their lead in a record without touching its barrier flag', () => {
    for (const barrier of [false, true]) {
      for (const leadSeconds of [1, MOST_LEAD_SECONDS]) {
        const record = { sequence: 1, timeMs: 2 ** 42, leadSeconds, barrier, position: 0, entries: [], checksums: [] };
        const buffer = Buffer.alloc(32);
        describeRecord(record, buffer, 0);
        expect([...readDescriptions(buffer)]).to.deep.equal([record]);
      }
    }
  });
});
