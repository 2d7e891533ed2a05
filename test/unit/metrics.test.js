import { expect } from 'chai';
import { once } from 'node:events';
import { connect } from 'node:net';
import { startMonitor } from '../../src/agent/metrics/monitor.js';
import { noCounts } from '../../src/engine/counts.js';
import { formatAddress } from '../../src/io/address.js';
import { MANUAL, scrape } from '../support/metrics.js';
import { quietEnvironment } from '../support/nbd.js';

const NUMBERS = `dirtyBytes oldestDirtyAgeMs usedBytes cachedBytes averageBytesPerSecond targetBytesPerSecond
  writtenBytes destagedBytes readHitBytes readMissBytes throttledMs rewindMs`.split(/\s+/);
const NO_ERRORS = { destage: 0, pool: 0, cache: 0, checksum: 0 };
const NO_CALLS = { calls: { read: 0, write: 0, zero: 0, trim: 0, flush: 0 }, writtenBytes: 0 };

function ownDisk(name, given = {}) {
  const state = {
    ...Object.fromEntries(NUMBERS.map((it) => [it, 0])),
    throttled: false,
    errors: NO_ERRORS,
    datastore: NO_CALLS,
    ...given,
  };
  const settings = { datastore: 'slow', pools: ['ssd'], priority: 'normal', mode: 'write-back' };
  return { name, ...settings, sizeBytes: 512, connections: 1, state, control: { status: () => ({ ...state }) } };
}

describe('the monitor', () => {
  let monitor, address, readings, nowMs, timers;
  const get = (path, options) => fetch(`http://${address}${path}`, options);
  const fireTimers = () => [...timers].forEach((fire) => timers.delete(fire) && fire());

  beforeEach(async () => {
    [nowMs, timers] = [0, new Set()];
    readings = {
      cluster: 'test',
      host: 'a',
      problems: [],
      isCoordinator: true,
      hasCoordinator: true,
      term: 1,
      hosts: [{ id: 'a', state: 'up' }],
      counts: noCounts(),
      failedDisks: ['lost'],
      waitingDisks: ['lost'],
      datastores: [{ name: 'slow', averageBytesPerSecond: 1, targetBytesPerSecond: 2, maxBytesPerSecond: 3 }],
      pools: [{ name: 'ssd', isLocal: false, capacityBytes: 100, usedBytes: 10, cacheBytes: 0 }],
      maxAgeMs: 1000,
      disks: [ownDisk('vm')],
    };
    const clock = { nowMs: () => nowMs, after: (_, fire) => timers.add(fire) && (() => timers.delete(fire)) };
    monitor = await startMonitor({ ...quietEnvironment, clock }, { host: '127.0.0.1', port: 0 }, () => readings);
    address = formatAddress(monitor.address);
  });
  afterEach(() => monitor.close());

  describe('routes', () => {
    it('stay healthy while they name what keeps the agent from being ready', async () => {
      expect((await get('/readyz?probe')).status).to.equal(200);
      readings.problems = ['one', 'two'];
      const reply = await get('/readyz');
      expect([reply.status, await reply.text()]).to.eql([503, 'one\ntwo\n']);
      expect((await get('/healthz')).status).to.equal(200);
      expect((await scrape(address)).values('ready')).to.eql([0]);
    });

    it('take only GET and HEAD, of known paths', async () => {
      const head = await get('/metrics', { method: 'HEAD' });
      expect([head.status, await head.text()]).to.eql([200, '']);
      expect(head.headers.get('content-type')).to.include('version=0.0.4');
      for (const method of ['POST', 'PUT', 'DELETE']) expect((await get('/metrics', { method })).status).to.equal(405);
      expect((await get('/drain')).status).to.equal(404);
    });

    it('answer again after a reading has failed', async () => {
      const good = readings;
      readings = undefined;
      for (const path of ['/metrics', '/readyz']) expect((await get(path)).status).to.equal(500);
      readings = good;
      expect((await get('/metrics')).status).to.equal(200);
    });

    it('close surplus connections at once, and silent ones in time', async () => {
      const closings = [];
      for (let count = 0; count < 33; count++) {
        const socket = connect(monitor.address).resume();
        closings.push(once(socket, 'close'));
        await once(socket, 'connect');
      }
      await closings.pop();
      expect(timers.size).to.equal(32);
      fireTimers();
      await Promise.all(closings);
      expect((await get('/healthz')).status).to.equal(200);
    });
  });

  describe('watching exports', () => {
    async function attach(device, { name = 'vm', asked = name, closed = new Promise(() => {}) } = {}) {
      const exports = monitor.watch({ find: async () => ({ name, attach: () => device }) });
      return (await exports.find(asked)).attach({ closed });
    }

    it('passes all arguments and properties through', async () => {
      const find = async (name, ...rest) => (name === 'vm' ? { name, sizeBytes: 512, rest } : undefined);
      const exports = monitor.watch({ names: async (...args) => args, find });
      expect(await exports.names('who')).to.eql(['who']);
      expect(await exports.find('vm', 'who')).to.deep.include({ name: 'vm', sizeBytes: 512, rest: ['who'] });
      expect(await exports.find('other')).to.equal(undefined);
    });

    for (const op of ['read', 'write', 'zero', 'trim', 'flush', 'extents']) {
      it(`starts a call of ${op} at once, and returns the device's own promise`, async () => {
        const args = { write: [1, Buffer.alloc(2)], flush: [], extents: [1, 2, 3] }[op] ?? [1, 2];
        const [calls, result] = [[], Promise.resolve()];
        const device = await attach({ [op]: (...given) => calls.push(given) && result });
        expect(device[op](...args)).to.equal(result);
        expect(calls).to.eql([args]);
        const { values } = await scrape(address);
        expect(values('request_duration_seconds_count', { op, origin: 'guest' })).to.eql([1]);
        expect(values('request_bytes_total', { op, origin: 'guest' })).to.eql([/flush|extents/.test(op) ? 0 : 2]);
      });
    }

    it('puts each request into every bucket that its time fits', async () => {
      const device = await attach({ read: async (tookMs) => (nowMs += tookMs) });
      for (const tookMs of [1, 2, 60_000]) await device.read(tookMs, 512);
      const { values } = await scrape(address);
      const reads = { op: 'read', origin: 'guest' };
      const bucket = (le) => values('request_duration_seconds_bucket', { ...reads, le });
      expect(['0.0005', '0.001', '0.0025', '30', '+Inf'].flatMap(bucket)).to.eql([0, 1, 2, 2, 3]);
      expect(values('request_duration_seconds_sum', reads)).to.eql([60.003]);
    });

    it("tells a peer from a guest, even one whose disk is named like a peer's export", async () => {
      const device = { read: async () => {} };
      await (await attach(device, { asked: 'vm/b/1' })).read(0, 1);
      await (await attach(device, { name: 'vm/b/1' })).read(0, 20);
      const { values } = await scrape(address);
      expect(['peer', 'guest'].flatMap((origin) => values('request_bytes_total', { op: 'read', origin }))).to.eql([
        1, 20,
      ]);
    });

    it('counts a failure as an error, unless its connection was dropped', async () => {
      const failure = new Error('failed');
      for (const closed of [undefined, Promise.resolve()]) {
        const device = await attach({ read: () => Promise.reject(failure) }, { closed });
        expect(await device.read(0, 512).catch((error) => error)).to.equal(failure);
      }
      fireTimers();
      const { values } = await scrape(address);
      expect(values('request_errors_total', { op: 'read', origin: 'guest' })).to.eql([1]);
      expect(values('request_bytes_total', { op: 'read', origin: 'guest' })).to.eql([0]);
    });
  });

  describe('metrics', () => {
    it('are those of the reference, with its labels', async () => {
      readings.disks[0].degraded = { failedPool: 'one', failurePoint: { sequence: 4 }, backfill: { pool: 'three' } };
      const { text, samples } = await scrape(address);
      const served = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => {
        const { labels } = samples.find((sample) => [name, `${name}_count`].includes(sample.name));
        return [
          name,
          Object.keys(labels)
            .filter((it) => it !== 'cluster' && it !== 'host')
            .join(', '),
        ];
      });
      const listed = [...MANUAL.matchAll(/^\| `(forebay_\w+)` *\|([^|]*)\|/gm)].map((row) => [row[1], row[2].trim()]);
      expect(listed).to.have.deep.members(served);
    });

    it('sum the disks of each datastore, in base units', async () => {
      const datastore = { calls: { read: 1, write: 2, zero: 3, trim: 4, flush: 5 }, writtenBytes: 6 };
      const busy = {
        datastore,
        dirtyBytes: 5,
        oldestDirtyAgeMs: 1500,
        throttledMs: 250,
        readHitBytes: 7,
        readMissBytes: 9,
      };
      const troubled = { throttled: true, destageFailure: 'EIO', errors: { ...NO_ERRORS, pool: 2, checksum: 1 } };
      const elsewhere = { ...ownDisk('z', busy), datastore: 'other' };
      readings.disks = [ownDisk('x', busy), ownDisk('y', { ...busy, ...troubled }), elsewhere];
      const { values } = await scrape(address);
      const expected = {
        dirty_bytes: [10],
        dirty_age_seconds: [1.5],
        throttled_seconds_total: [0.5],
        read_hit_bytes_total: [14],
        read_miss_bytes_total: [18],
        datastore_calls_total: [2, 4, 6, 8, 10],
        datastore_written_bytes_total: [12],
        throttled_disks: [1],
        stalled_disks: [1],
        errors_total: [0, 2, 0, 1],
        disk_errors_total: [0, 3, 0],
        disk_throttled_seconds_total: [0.25, 0.25, 0.25],
      };
      for (const [name, numbers] of Object.entries(expected)) expect(values(name), name).to.eql(numbers);
    });

    it("drop a disk that leaves, and keep all that it added to the host's counters", async () => {
      const destaged = async () => (await scrape(address)).values('destaged_bytes_total');
      const { state } = readings.disks[0];
      state.destagedBytes = 100;
      expect([await destaged(), await destaged()]).to.eql([[100], [100]]);
      state.destagedBytes = 130;
      readings.disks = [];
      expect((await scrape(address)).text).not.to.include('disk="vm"');
      expect(await destaged()).to.eql([130]);
      readings.disks = [ownDisk('vm', { destagedBytes: 5 })];
      expect(await destaged()).to.eql([135]);
    });

    it('escape what a label cannot hold as it is', async () => {
      const name = 'a"b\\c\ndé';
      readings.failedDisks = [name];
      expect((await scrape(address)).values('disk_unavailable', { disk: name })).to.eql([1]);
    });

    it('have 18 series for each of 4,096 disks, and some 300 more', async () => {
      readings.disks = Array.from({ length: 4096 }, (_, number) => ownDisk(`vm${number}`));
      expect((await scrape(address)).samples.length - 18 * 4096).to.be.within(250, 350);
    });
  });
});
