import { expect } from 'chai';
import { generateLoad, judgeRate, LOADS, MODEST_MULTIPLE } from '../support/rate-loads.js';

describe('the peak rate on a datastore', () => {
  for (const name of Object.keys(LOADS)) {
    it(`falls from that of writing directly to the average's as the pool grows: ${name}`, async () => {
      const judged = await judgeRate(await generateLoad(name), [0.25, 0.75, 1.25, MODEST_MULTIPLE]);
      expect(judged.modestOverAverage).to.be.at.most(1.1);
      // Until the next plan, the other disks keep their shares of the average while a burst passes through a full pool.
      expect(judged.highestOverDirect).to.be.at.most(name === 'mixed' ? 1.02 : 1.002);
      expect(judged.largerOverSmaller).to.be.at.most(1.05);
      expect(judged.delayedWrites).to.equal(0);
    });
  }
});
