import { expect } from 'chai';
import { Redis } from 'ioredis';
import { RedisBus } from '../../src/cluster/redis-bus.js';
import { ClusterScope } from '../../src/cluster/scope.js';
import { startRedis } from '../support/cluster.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

const request = (id, from = 'a') => ({ type: 'request', id, from, request: null });

describe('buses of clusters with one name', () => {
  let box;
  let port;
  eachInSandbox((sandbox) => (box = sandbox));
  beforeEach(async () => ({ port } = await startRedis(box)));

  /** @param older the hosts whose heartbeats are of format 1 */
  async function connect(host, { id, level, db = 0, older = [] }) {
    const scope = new ClusterScope({ id, level });
    const hosts = () => older.map((it) => ({ id: it, run: it, format: 1 }));
    scope.watch({ isGone: () => false }, [{ hosts, isWorking: true }]);
    const bus = new RedisBus(quietEnvironment, 'test', host, { host: '127.0.0.1', port, db }, scope);
    box.defer(() => bus.close());
    const heard = [];
    bus.onMessage = (message) => heard.push(message.id);
    /** Redis delivers in order, so nothing that was published before this can still arrive. */
    const takeHeard = async () => {
      const mark = `mark ${Math.random()}`;
      await waitFor('it to hear itself', async () => {
        await bus.send(host, request(mark)).catch(() => {});
        return heard.includes(mark);
      });
      return heard.splice(0).filter((it) => !it.startsWith('mark'));
    };
    await takeHeard();
    return Object.assign(bus, { takeHeard });
  }

  /** Speaks as an agent of format 1 does. */
  async function connectOlder(host) {
    const [commands, messages] = [0, 1].map(() => new Redis({ host: '127.0.0.1', port }));
    box.defer(() => [commands, messages].forEach((client) => client.disconnect()));
    const heard = [];
    await messages.on('message', (_, text) => heard.push(JSON.parse(text).id)).subscribe(`forebay:test:host:${host}`);
    return {
      send: (to, message) => commands.publish(`forebay:test:host:${to}`, JSON.stringify(message)),
      holder: () => commands.hget('forebay:test:coordinator', 'holder'),
      takeHeard: () => messages.ping().then(() => heard.splice(0)),
    };
  }

  for (const level of [1, 2]) {
    for (const [difference, theirs] of [
      ['another catalog in another database', { id: 'two', db: 1 }],
      ['another catalog in the same database', { id: 'two' }],
      ['a copy of the catalog in another database', { id: 'one', db: 1 }],
    ]) {
      it(`share no message and no coordinator with ${difference}, at level ${level}`, async () => {
        const ours = { id: 'one', level };
        const [a, b, other] = await Promise.all([
          connect('a', ours),
          connect('b', ours),
          connect('b', { ...theirs, level }),
        ]);
        await a.send('b', request('ours'));
        expect([await b.takeHeard(), await other.takeHeard()]).to.deep.equal([['ours'], []]);
        const holders = [];
        for (const [token, bus] of Object.entries({ a, b, other }))
          holders.push((await bus.campaign(token, 0, true)).holder);
        expect(holders).to.deep.equal(['a', 'a', 'other']);
      });
    }

    it(`share none with a cluster of older agents, at level ${level}`, async () => {
      const [b, older] = await Promise.all([connect('b', { id: 'one', level }), connectOlder('b')]);
      await older.send('b', request('theirs'));
      await b.campaign('b', 0, true);
      expect([await b.takeHeard(), await older.takeHeard(), await older.holder()]).to.deep.equal([
        [],
        ['theirs'],
        null,
      ]);
    });
  }

  it('speak the old way with their own older agents, and with no others', async () => {
    const [b, older, namesake] = await Promise.all([
      connect('b', { id: 'one', level: 1, older: ['a'] }),
      connectOlder('a'),
      connect('a', { id: 'two', level: 1, older: ['b'] }),
    ]);
    await older.send('b', request('stranger', 'c'));
    await older.send('b', request('ours'));
    await b.send('a', request('answer', 'b'));
    await b.campaign('b', 0, true);
    expect([await b.takeHeard(), await older.takeHeard(), await namesake.takeHeard()]).to.deep.equal([
      ['ours'],
      ['answer'],
      [],
    ]);
    expect(await older.holder()).to.equal('b');
  });

  it('keep the command of an older agent that has only just started', async () => {
    const known = [];
    const [b, older] = await Promise.all([connect('b', { id: 'one', level: 1, older: known }), connectOlder('a')]);
    await older.send('b', request('early'));
    const heard = await b.takeHeard();
    known.push('a');
    await waitFor('the command', async () => heard.push(...(await b.takeHeard())));
    expect(heard).to.deep.equal(['early']);
  });
});
