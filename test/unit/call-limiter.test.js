import { expect } from 'chai';
import { CallLimiter } from '../../src/util/call-limiter.js';
import { finishesWithin } from '../../src/util/clock.js';
import { errorMessage, ignore } from '../../src/util/errors.js';
import { VirtualClock } from '../fakes/virtual-clock.js';

describe('a call to storage that hangs', () => {
  it('times out even if it was made after its limiter was closed', async () => {
    const clock = new VirtualClock();
    const limiter = new CallLimiter(clock, 'the image', 2, 1000);
    const hang = () => limiter.run(() => new Promise(ignore)).catch(errorMessage);
    const before = hang();
    limiter.close();
    const after = hang();
    expect(await clock.run(finishesWithin(clock, 2000, after))).to.equal(true);
    expect([await before, await after]).to.deep.equal(['the image was closed', 'the image did not answer within 1s']);
  });
});
