import { expect } from 'chai';
import { RedisBus } from '../../src/cluster/redis-bus.js';
import { systemClock } from '../../src/util/clock.js';
import { SimulatedRedis } from '../../src/sim/simulated-redis.js';
import { startRedis } from '../support/cluster.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

const SERVERS = {
  async Redis(box) {
    const { port, cli } = await startRedis(box);
    const connect = (host) => new RedisBus(quietEnvironment, 'test', host, { host: '127.0.0.1', port });
    return { connect, flush: () => cli('flushall') };
  },
  'the simulated Redis': () => new SimulatedRedis(systemClock),
};

for (const [name, start] of Object.entries(SERVERS)) {
  describe(`a bus on ${name}`, () => {
    let box;
    eachInSandbox((sandbox) => (box = sandbox));

    async function connect(server, host) {
      const bus = Object.assign(server.connect(host), { heard: [] });
      box.defer(() => bus.close());
      bus.onMessage = ({ id }) => bus.heard.push(id);
      await waitFor('it to hear itself', async () => {
        await bus.send(host, { type: 'reply', id: 'own', reply: null }).catch(() => {});
        return bus.heard.length > 0;
      });
      return bus;
    }

    it('takes a message to its one host', async () => {
      const server = await start(box);
      const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((host) => connect(server, host)));
      for (const to of ['nobody', 'b', 'c']) await a.send(to, { type: 'reply', id: to, reply: null });
      await waitFor('both to arrive', () => b.heard.includes('b') && c.heard.includes('c'));
      expect([a, b, c].map(({ heard }) => heard.filter((id) => id !== 'own'))).to.deep.equal([[], ['b'], ['c']]);
    });

    it('elects one coordinator at a time, in terms that rise even after a flush', async () => {
      const server = await start(box);
      const bus = await connect(server, 'a');
      expect(await bus.campaign('a', 0, false)).to.equal(undefined);
      expect(await bus.campaign('a', 0, true)).to.deep.equal({ holder: 'a', term: 1 });
      await bus.resign('b');
      expect(await bus.campaign('b', 5, true)).to.deep.equal({ holder: 'a', term: 1 });
      expect(await bus.campaign('a', 1, false)).to.deep.equal({ holder: 'a', term: 1 });
      expect(await bus.campaign('a', 5, true)).to.deep.equal({ holder: 'a', term: 6 });
      await bus.resign('a');
      expect(await bus.campaign('b', 6, true)).to.deep.equal({ holder: 'b', term: 7 });
      await server.flush();
      expect(await bus.campaign('a', 7, true)).to.deep.equal({ holder: 'a', term: 8 });
      await waitFor('the place to lapse', async () => (await bus.campaign('b', 8, true)).term === 9);
    });
  });
}
