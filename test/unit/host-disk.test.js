import { expect } from 'chai';
import { noCounts } from '../../src/engine/counts.js';
import { HostDisk } from '../../src/host/host-disk.js';
import { OpeningQueue } from '../../src/host/opening-queue.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { sleep } from '../../src/util/clock.js';
import { ignore, IoError } from '../../src/util/errors.js';

const ENTRY = { name: 'vm1', record: { epochs: [], shared: { pools: [], writer: { host: 'a', term: 1 } } } };

/** An opening of the disk whose writes end when the test says so, in any order, as real ones do when storage is slow. */
function openedDisk(options) {
  const writes = new Map();
  const write = (_, data) => new Promise((resolve, reject) => writes.set(String(data), { resolve, reject }));
  return {
    options,
    device: { sizeBytes: 4096, write },
    control: { copies: {}, status: () => ({}), stopDestaging: async () => {}, close: async () => {} },
    received: () => [...writes.keys()],
    answer: (data) => writes.get(data).resolve(),
    fail: (data) => writes.get(data).reject(new IoError('EIO', 'the disk is closed')),
  };
}

function play(work) {
  const clock = new VirtualClock();
  const openings = [];
  const needs = {
    env: { clock, logger: { info: ignore, warn: ignore, error: ignore } },
    config: { ioTimeoutMs: 30_000 },
    membership: { id: 'a' },
    storage: { readDisk: async () => ENTRY },
    engine: {
      open: async (_, options) => openings[openings.push(openedDisk(options)) - 1],
      preload: async () => {},
      counts: noCounts(),
    },
  };
  const disk = new HostDisk(needs, new OpeningQueue(clock), 'vm1');
  const pause = () => sleep(clock, 1000);
  const connect = () => {
    const client = { hasLeft: false, isDropped: false };
    const hasLeft = async () => client.hasLeft;
    const drop = () => (client.isDropped = true);
    const connection = { closed: new Promise(ignore), hasLeft, mayHaveLeft: hasLeft, drop };
    const session = disk.router.exportToClient(4096).attach(connection);
    client.write = (data) => {
      session.write(0, Buffer.from(data)).then(
        () => (client.outcome = 'written'),
        () => (client.outcome = 'failed'),
      );
      return pause();
    };
    return client;
  };
  return clock.run(disk.reach().then(() => work({ disk, engine: needs.engine, openings, connect, pause })));
}

describe('a write that is open when its disk is closed', () => {
  it('goes to the next opening ahead of a newer write, however late it fails', () =>
    play(async ({ disk, openings, connect, pause }) => {
      await connect().write('old');
      await disk.release('a');
      await connect().write('new');
      openings[0].fail('old');
      await pause();
      expect(openings[1].received()).to.deep.equal(['old', 'new']);
    }));

  for (const hasLeft of [true, false]) {
    it(`is ${hasLeft ? 'not ' : ''}sent again after a newer one if its client has ${hasLeft ? 'left' : 'stayed'}`, () =>
      play(async ({ disk, openings, connect, pause }) => {
        const client = connect();
        await client.write('old');
        client.hasLeft = hasLeft;
        await connect().write('new');
        openings[0].answer('new');
        await disk.release('a');
        openings[0].fail('old');
        await pause();
        expect(openings[1].received()).to.deep.equal(hasLeft ? [] : ['old']);
      }));
  }

  it('is never sent again once the disk has been fenced', () =>
    play(async ({ disk, openings, connect, pause }) => {
      const client = connect();
      await client.write('old');
      openings[0].options.onFenced();
      openings[0].fail('old');
      await disk.reach();
      await pause();
      expect([client.isDropped, client.outcome, openings[1].received()]).to.deep.equal([true, 'failed', []]);
    }));

  it('succeeds on the same connection after a bug has halted the disk', () =>
    play(async ({ openings, connect, pause }) => {
      const client = connect();
      await client.write('old');
      openings[0].options.onBug(new TypeError('a bug'));
      openings[0].fail('old');
      await pause();
      openings[1].answer('old');
      await pause();
      expect([client.isDropped, client.outcome]).to.deep.equal([false, 'written']);
    }));
});

describe('a write that waits for its disk to be opened', () => {
  it('goes on waiting when one opening meets a bug', () =>
    play(async ({ disk, engine, openings, connect, pause }) => {
      await disk.release('a');
      const { open } = engine;
      engine.open = async () => {
        engine.open = open;
        throw new TypeError('a bug');
      };
      const client = connect();
      await client.write('new');
      await pause();
      expect(client.outcome).to.equal(undefined);
      openings[1].answer('new');
      await pause();
      expect(client.outcome).to.equal('written');
    }));
});

describe('a disk that a bug has halted', () => {
  it('is opened again although no client asks for it', () =>
    play(async ({ disk, openings, pause }) => {
      openings[0].options.onBug(new TypeError('a bug'));
      await pause();
      expect(openings).to.have.length(2);
      expect(disk.owned).to.equal(openings[1]);
    }));
});
