import { expect } from 'chai';
import { withOwnersFigures } from '../../src/agent/status/from-readings.js';
import { formatStatus } from '../../src/cli/tables.js';
import { wasLimitedBySeeks } from '../../src/staging/seek-limit.js';
import { KiB, MiB } from '../../src/util/units.js';
import { Machine } from '../support/machine.js';

const IMAGE_BYTES = 2 * MiB;
const BLOCK = Buffer.alloc(4 * KiB, 1);
const scattered = (step) => ((step * 37) % 256) * 8 * KiB;

/** Each guest makes one step of its load. */
const commits = (disk, step) => disk.write(scattered(step), BLOCK).then(() => disk.flush());
const scatters = (disk, step) => disk.write(scattered(step), BLOCK);
const streams = (disk, step) => disk.write((step * 64 * KiB) % IMAGE_BYTES, Buffer.alloc(64 * KiB));
const zeroes = (disk, step) => disk.zero((step * 128 * KiB) % IMAGE_BYTES, 128 * KiB);

/**
 * Runs a guest against a datastore whose calls take `callMs`, and reads the status once a second.
 * @param pauseMs gives the guest's rest after a step, from the second that it is in
 * @returns the seconds at which the finding changed, and the last status
 */
async function watch(guest, { seconds = 45, pauseMs = () => 0, callMs = 100, faults, allowance, ...options } = {}) {
  const machine = new Machine(1, Buffer.alloc(IMAGE_BYTES), { windowMs: 10_000, ...options });
  machine.faults = faults ?? ((_, target) => (target === 'image' ? { delayMs: callMs } : undefined));
  return machine.run(async () => {
    const disk = await machine.open();
    if (allowance) disk.allow(allowance);
    const changes = [];
    let second = 0;
    const load = async () => {
      for (let step = 0; second < seconds; step++) await guest(disk, step).then(() => machine.sleep(pauseMs(second)));
    };
    void load();
    for (; second < seconds; second++) {
      await machine.sleep(1000);
      if (disk.status().isLimitedBySeeks !== (changes.length % 2 === 1)) changes.push(second);
    }
    return { changes, status: disk.status() };
  });
}

describe('the finding that seeks and flushes limit destaging', () => {
  for (const [name, guest] of Object.entries({ 'flushes after each write': commits, 'never flushes': scatters })) {
    it(`comes and stays when small writes fill the log, from a guest that ${name}`, async () => {
      const { changes, status } = await watch(guest);
      expect(status.throttled).to.equal(true);
      expect(changes).to.have.length(1);
      expect(changes[0]).to.be.within(9, 15);
    });
  }

  it('comes before the log is full, once the guest outruns a datastore that never rests', async () => {
    const { changes, status } = await watch(commits, { capacityBytes: 16 * MiB, pauseMs: () => 100 });
    expect(status.usedBytes).to.be.below(8 * MiB);
    expect(changes).to.have.length(1);
  });

  it("stands through a guest's pauses, and ends some minutes after its load", async () => {
    const pauseMs = (second) => (second < 200 && second % 90 < 20 ? 0 : 1000);
    const { changes } = await watch(commits, { seconds: 600, pauseMs });
    expect(changes).to.have.length(2);
    expect(changes[1]).to.be.within(480, 540);
  });

  for (const [name, guest] of Object.entries({ writes: streams, zeroes })) {
    it(`does not come for sequential ${name}, although they fill the log`, async () => {
      const { changes, status } = await watch(guest, { callMs: 500 });
      expect([changes, status.throttled]).to.eql([[], true]);
    });
  }

  it('does not come for a disk that keeps up, although its datastore is mostly busy', async () => {
    const { changes, status } = await watch(commits, { seconds: 100, capacityBytes: 16 * MiB, pauseMs: () => 240 });
    expect(status.datastore.busyMs).to.be.above(70_000);
    expect(changes).to.eql([]);
  });

  it('does not come for bursts that the log absorbs', async () => {
    const pauseMs = (second) => (second % 60 < 12 ? 100 : 1000);
    const { changes } = await watch(commits, { seconds: 200, capacityBytes: 16 * MiB, windowMs: 60_000, pauseMs });
    expect(changes).to.eql([]);
  });

  it('does not come when maxRate is what fills the log', async () => {
    const allowance = { targetBytesPerSecond: 14 * KiB, limitBytesPerSecond: 14 * KiB, reason: 'average' };
    const { changes, status } = await watch(commits, { allowance });
    expect(status.datastore.busyMs).to.be.above(25_000);
    expect([changes, status.throttled]).to.eql([[], true]);
  });

  it('does not come when the pool is slower than the datastore', async () => {
    const faults = (_, target) => ({ delayMs: target === 'image' ? 1 : 20 });
    const { changes, status } = await watch(commits, { faults });
    expect([changes, status.urgent]).to.eql([[], true]);
  });

  it('does not come for a datastore that fails', async () => {
    const faults = (operation) => (operation === 'flush' ? { delayMs: 20_000, error: 'EIO' } : undefined);
    const { changes, status } = await watch(commits, { faults, seconds: 70, ioTimeoutMs: 100_000 });
    expect([changes, status.errors.destage > 1]).to.eql([[], true]);
  });
});

describe('one period in which the datastore never rests', () => {
  /** 1,000 writes of 4 KiB are destaged in 10 s, with 10 flushes, while the log has room. */
  function judge({ seeks, guestWrites }) {
    const sample = (part) => ({
      atMs: part * 10_000,
      datastore: {
        calls: { flush: part * 10 },
        writtenBytes: part * 1000 * BLOCK.length,
        clearedBytes: 0,
        seeks: part * seeks,
        busyMs: part * 10_000,
      },
      writtenBytes: part * guestWrites * BLOCK.length,
      destagedBytes: part * 1000 * BLOCK.length,
      fullness: 0.5,
      limitBytesPerSecond: Infinity,
    });
    return wasLimitedBySeeks(sample(1), sample(2));
  }

  it('is limited by seeks if the writes are scattered, and not if they follow each other', () => {
    expect([1000, 0].map((seeks) => judge({ seeks, guestWrites: 2000 }))).to.eql([true, false]);
  });

  it('is not held against a disk whose backlog stays level or is being drained', () => {
    expect([1000, 0].map((guestWrites) => judge({ seeks: 1000, guestWrites }))).to.eql([false, false]);
  });
});

describe('the advice to coalesce', () => {
  let status;
  before(async () => ({ status } = await watch(commits, { seconds: 15 })));

  function report(settings) {
    const stored = { name: 'db', order: 'fifo', mode: 'write-back', ...settings };
    return withOwnersFigures(stored, { sizeBytes: IMAGE_BYTES, control: { status: () => status } });
  }
  const print = (disks, admin) => formatStatus({ cluster: 'lab', hosts: [], datastores: [], disks }, admin);

  it("gives a command for a cluster's disk, and a restart for one of forebay serve beside it", () => {
    const text = print([report({ epoch: 1 }), report({ name: 'served' })]);
    expect(text).to.match(/^db: .*\n.*\nSwitch with: forebay disk set db --order coalesce$/m);
    expect(text).to.match(/^served: .*\n.*\n.*start it again with: --order coalesce$/m);
  });

  it('quotes the command for the shell, and names the socket that status was given', () => {
    expect(print([report({ name: 'a b', epoch: 1 })], { path: '/run/my agent' })).to.include(
      "forebay disk set 'a b' --order coalesce --admin 'unix:/run/my agent'",
    );
  });

  it('is left out where coalesce is in use or does not apply', () => {
    expect(report({ vm: null })).to.include({ suggestedOrder: 'coalesce' });
    for (const settings of [{ order: 'coalesce' }, { mode: 'write-through' }, { vm: 'guest' }]) {
      expect(report(settings)).not.to.have.property('suggestedOrder');
      expect(print([report(settings)])).not.to.include('coalesce');
    }
  });
});
