import { expect } from 'chai';
import { RateControl } from '../../src/scheduler/rate-control.js';
import { sleep } from '../../src/util/clock.js';
import { ignore } from '../../src/util/errors.js';
import { VirtualClock } from '../fakes/virtual-clock.js';

describe('pacing after a command', () => {
  it('logs a bug in a run that was delayed, where a throw would end the process', async () => {
    const clock = new VirtualClock();
    const causes = [];
    const needs = {
      env: { clock, logger: { error: ({ cause }) => causes.push(cause) } },
      membership: { info: {}, messages: { on: ignore }, members: { countUp: () => 1 } },
      storage: { heldPools: new Map() },
      election: { coordinator: null },
      disks: { owned: () => [] },
      engine: { cacheBytes: () => new Map() },
      placement: { streams: { count: ignore } },
    };
    const rates = new RateControl(needs, () => ({ maxRates: {}, capacities: {} }));
    rates.paceSoon();
    rates.paceSoon();
    expect(causes).to.deep.equal([]);
    needs.disks.owned = () => {
      throw new TypeError('a bug');
    };
    await clock.run(sleep(clock, 1000));
    expect(causes).to.deep.equal(['a bug']);
  });
});
